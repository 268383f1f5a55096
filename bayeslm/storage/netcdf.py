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
from typing import TYPE_CHECKING

import h5netcdf
import h5py
import numpy as np
import pandas as pd

from bayeslm import __version__
from bayeslm.arrays import Array
from bayeslm.data import labels
from bayeslm.errors import DataError, one_line
from bayeslm.hints import Label
from bayeslm.plain import Plain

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


def _packing(values: Array) -> dict[str, object]:
    worthwhile = values.size > 500 and values.dtype.kind in "biuf"
    return {"compression": "gzip", "compression_opts": 1, "shuffle": True} if worthwhile else {}


def _add_array(file: h5netcdf.File, name: str, values: Array) -> None:
    """Not through xarray: `read` checks these bytes, so no convention of its may change them."""
    dims = [f"{name}_axis{axis}" for axis in range(values.ndim)]
    for dim, size in zip(dims, values.shape, strict=True):
        file.dimensions[dim] = size
    file.create_variable(name, dims, values.dtype, data=values, **_packing(values))


def _as_text(values: Array) -> Array:
    texts = map(str, pd.Index(values.ravel(), tupleize_cols=False).astype(str))
    return np.array([re.sub("[\0\ud800-\udfff]", "?", text) for text in texts], dtype=str)


def _netcdf_names(names: list[Label]) -> dict[Label, str]:
    """A distinct name that netCDF allows for each of ``names``."""
    allowed: dict[Label, str] = {}
    for name in dict.fromkeys(names):
        text = re.sub(r"[/\x00-\x1f\x7f\ud800-\udfff]|^\W|\s$", "_", str(name)[:60])
        while text != name and (text in names or text in allowed.values()):
            text += "_"
        allowed[name] = text
    return allowed


def _add_group(file: h5netcdf.File, group: str, dataset: xr.Dataset) -> None:
    """xarray writes the group, once it is rid of the names and labels that xarray would refuse."""
    import xarray as xr

    names = _netcdf_names([*dataset.variables, *dataset.dims])
    variables = {}
    for name in [*dataset.coords, *dataset.data_vars]:
        variable = dataset.variables[name]
        values = variable.to_numpy()
        if values.dtype.kind != "b":
            values = _storable(values) if values.dtype.kind in "iuf" else _as_text(values)
        encoding = {"_FillValue": None, **_packing(values)}
        dims = [names[dim] for dim in variable.dims]
        variables[names[name]] = xr.Variable(dims, values.reshape(variable.shape), None, encoding)
    # Unlike to_netcdf, a store writes into a file that is already open, and in memory.
    store = xr.backends.H5NetCDFStore(file.create_group(group), mode="w")
    xr.Dataset(variables).set_coords([names[x] for x in dataset.coords]).dump_to_store(store)


def write(
    path: Path,
    header: dict[str, Plain],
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
            _add_array(file, _PREFIX + name, array)
        for name, dataset in groups.items():
            _add_group(file, name, dataset)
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


def _read_array(file: h5py.File, name: str, file_size: int) -> Array:
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is a link")
    found = file[name]
    if found.dtype.kind not in "iuf" or found.external or found.is_virtual:
        raise ValueError(f"{name} is not an array of numbers")
    if found.nbytes > _BEST_COMPRESSION * file_size:
        raise ValueError(f"{name} is larger than the file")
    return np.asarray(found[...])


def _read_root(path: Path, file: h5py.File, file_size: int) -> dict[str, Array]:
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


def _restore_label(table: dict[str, Plain]) -> Plain:
    return labels.from_json(table[_LABEL]).tolist()[0] if list(table) == [_LABEL] else table


def read(path: Path) -> tuple[dict[str, Plain], dict[str, Array]]:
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
