"""The netCDF file behind `save` and `load`.

The root group holds what `load` reads: a JSON header and named arrays, under one checksum. The
other groups are labelled copies for xarray, ArviZ and R, which `load` never opens.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5netcdf
import h5py
import numpy as np
import pandas as pd

from bayeslm import __version__
from bayeslm.arrays import Array
from bayeslm.data import labels
from bayeslm.errors import DataError, one_line

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_VERSION_KEY = "bayeslm_format"
_PREFIX = "bayeslm_"
_LABEL = "$label"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: Deflate cannot shrink anything by more than this, so an array that claims more is not real.
_BEST_COMPRESSION = 1040


def replace_file(path: Path, content: bytes | memoryview) -> None:
    """Write a file so that a failure or a kill at any point leaves the earlier one whole."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "Not an ordinary file")
        with open(partial, "xb") as stream:
            with contextlib.suppress(OSError):
                shutil.copymode(target, partial)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _checksum(arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        little = array.dtype.newbyteorder("<")
        digest.update(f"{name} {little.str} {list(array.shape)}\n".encode())
        digest.update(array.astype(little).tobytes())
    return digest.hexdigest()


def _storable(values: Array) -> Array:
    """Numbers of the kinds that netCDF has."""
    if values.dtype.kind == "b":
        return values.astype(np.int8)
    if values.dtype.kind == "f" and values.itemsize not in (4, 8):
        return values.astype(np.float64)
    return values


def _add_array(group: Any, name: str, dims: list[str], values: Array) -> Any:
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    if values.dtype == object:
        return group.create_variable(name, dims, h5py.string_dtype(), data=values)
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    return group.create_variable(
        name, dims, values.dtype, data=values, **(packing if values.size > 500 else {})
    )


def _as_text(values: Array) -> Array:
    texts = map(str, pd.Index(values.ravel(), tupleize_cols=False).astype(str))
    return np.array([re.sub("[\0\ud800-\udfff]", "?", text) for text in texts], dtype=object)


def _netcdf_names(names: list[Any]) -> dict[Any, str]:
    """A distinct name that netCDF allows for each of ``names``."""
    allowed: dict[Any, str] = {}
    for name in dict.fromkeys(names):
        text = re.sub(r"[/\x00-\x1f\x7f\ud800-\udfff]|^\W|\s$", "_", str(name)[:60])
        while text != name and (text in names or text in allowed.values()):
            text += "_"
        allowed[name] = text
    return allowed


def _add_group(group: Any, dataset: xr.Dataset) -> None:
    names = _netcdf_names([*dataset.variables, *dataset.dims])
    for name in [*dataset.coords, *dataset.data_vars]:
        variable = dataset.variables[name]
        values = variable.to_numpy()
        kind = values.dtype.kind
        values = _storable(values) if kind in "biuf" else _as_text(values).reshape(values.shape)
        written = _add_array(group, names[name], [names[dim] for dim in variable.dims], values)
        if kind == "b":
            # This is how xarray marks booleans, which netCDF lacks.
            written.attrs["dtype"] = "bool"


def write(
    path: Path,
    header: dict[str, Any],
    arrays: Mapping[str, Array],
    groups: Mapping[str, xr.Dataset],
) -> None:
    """``header`` may hold any label, such as a date. Booleans in ``arrays`` come back as int8."""
    text = json.dumps(header, default=lambda label: {_LABEL: labels.to_json([label])})
    stored = {name: _storable(np.asarray(array)) for name, array in arrays.items()}
    stored["header"] = np.frombuffer(text.encode(), dtype=np.uint8)
    # HDF5 does not recover from a failed write, so it only ever writes to memory.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs[_VERSION_KEY] = np.int32(FORMAT_VERSION)
        file.attrs["bayeslm_version"] = np.bytes_(__version__)
        file.attrs["bayeslm_checksum"] = np.bytes_(_checksum(stored))
        for name, array in stored.items():
            dims = [f"{_PREFIX}{name}_axis{axis}" for axis in range(array.ndim)]
            _add_array(file, _PREFIX + name, dims, array)
        for name, dataset in groups.items():
            _add_group(file.create_group(name), dataset)
    replace_file(path, content.getbuffer())


def is_result(path: Path) -> bool:
    """Whether `write` made this file, in any version."""
    try:
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            return _VERSION_KEY in file.attrs
    except Exception:
        return False


def damaged(path: Path, reason: object) -> DataError:
    return DataError(
        f"{path} is damaged or incomplete ({one_line(reason, 100)}); copy it or save it again"
    )


def _foreign(path: Path) -> DataError:
    return DataError(f"{path} is not a saved bayeslm result; give a file that save() wrote")


def _read_array(file: Any, name: str, file_size: int) -> Array:
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is a link")
    found = file[name]
    if found.dtype.kind not in "iuf" or found.external or found.is_virtual:
        raise ValueError(f"{name} is not an array of numbers")
    if found.nbytes > _BEST_COMPRESSION * file_size:
        raise ValueError(f"{name} is larger than the file")
    return np.asarray(found[...])


def _read_root(path: Path, file: Any, file_size: int) -> dict[str, Array]:
    if _VERSION_KEY not in file.attrs:
        raise _foreign(path)
    version = int(np.asarray(file.attrs[_VERSION_KEY]).item())
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, which is newer than this bayeslm "
            f"({__version__}) reads; upgrade bayeslm"
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}")
    arrays = {
        name.removeprefix(_PREFIX): _read_array(file, name, file_size)
        for name in file
        if name.startswith(_PREFIX) and not re.search(r"_axis\d+$", name)
    }
    if _checksum(arrays).encode() != file.attrs["bayeslm_checksum"]:
        raise ValueError("its checksum is wrong")
    return arrays


def _restore_label(table: dict[str, Any]) -> Any:
    return labels.from_json(table[_LABEL]).tolist()[0] if list(table) == [_LABEL] else table


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays that `write` was given."""
    try:
        content = path.read_bytes() if path.is_file() else None
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    if content is None:
        raise DataError(f"there is no file {path}")
    if not _SIGNATURE.startswith(content[: len(_SIGNATURE)]):
        raise _foreign(path)
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            arrays = _read_root(path, file, len(content))
        return json.loads(arrays.pop("header").tobytes(), object_hook=_restore_label), arrays
    except (DataError, MemoryError):
        raise
    except Exception as error:
        # HDF5 reports damage through nearly every built-in kind of error.
        raise damaged(path, error) from None
