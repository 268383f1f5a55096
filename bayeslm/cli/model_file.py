"""Model files: a model, and how to read or simulate its panel."""

from __future__ import annotations

import codecs
import dataclasses
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING

from bayeslm import datasets
from bayeslm.cli.arguments import COLUMN_FLAGS, FILE_FLAGS
from bayeslm.data.panel import SURVEY, Panel
from bayeslm.errors import DataError, ModelError, one_line, suggest
from bayeslm.files.read import read_panel
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.plain import Plain, check_keys

if TYPE_CHECKING:
    from bayeslm.cli.design import Design

_MOST_BYTES = 10_000_000
_DEEPEST = 12
_PANEL_KEYS = (*COLUMN_FLAGS, "align", "fill")
_FILE_KEYS = (*FILE_FLAGS, "wide", "times")
#: The keys of [data] that hold anything but text, with a description for messages.
_KINDS: dict[str, tuple[type | UnionType, str]] = {
    "wide": (dict, 'a table such as { use = ["use1", "use2"] }'),
    "times": (list, "a list"),
    "na_values": (str | int | float | list | dict, "a code, a list of them or a table by column"),
    "sheet": (str | int, "a name or a position"),
    "names": (str | list, "a list of the columns in order"),
    "dayfirst": (bool, "true or false"),
}


@dataclass(frozen=True)
class ModelFile:
    """``data`` holds `read_panel`'s arguments."""

    path: Path
    model: LatentMarkov
    data: Mapping[str, Plain]
    file: Path | None
    dataset: datasets.Name | None
    design: Design | None

    def simulates(self, given: Path | None) -> bool:
        """Whether `panel` is simulated, with ``given`` as the DATA argument."""
        return self.design is not None and not (given or self.file or self.dataset)

    def panel(self, given: Path | None = None, **flags: Plain) -> Panel:
        """The panel from the first that there is: ``given``, file, dataset or the design."""
        options = {**self.data, **flags}
        if path := given or self.file:
            return read_panel(path, **options)
        if self.dataset is not None:
            _refuse_unused(options, _FILE_KEYS, f"the dataset {self.dataset!r}")
            return Panel(datasets.load(self.dataset), **{"id": "id", "time": "time", **options})
        if self.design is None:
            raise DataError(
                f"{self.path} names no data; give a DATA file, or add file or dataset to [data]"
            )
        _refuse_unused(flags, (*_FILE_KEYS, "weights", *SURVEY), "a simulated panel")
        return self.design.draw(self.model, options)


def _refuse_unused(options: Mapping[str, object], keys: tuple[str, ...], source: str) -> None:
    for key in keys:
        if key in options:
            raise DataError(f"{key} applies to a data file, not to {source}; give DATA, or drop it")


def _text(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            raw = stream.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        hint = suggest(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
        raise ModelError(f"there is no such file.{hint}") from None
    except OSError as error:
        raise ModelError(f"the file cannot be opened: {error.strerror}") from None
    if len(raw) > _MOST_BYTES:
        raise ModelError(f"the limit on a model file is {_MOST_BYTES:,} bytes; is this the data?")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise ModelError("this is not UTF-8 text; give a model file, saved as UTF-8") from None


def _check_plain(value: object, depth: int = 0) -> None:
    """Keeps out what would overflow the stack or a float further on."""
    if depth > _DEEPEST:
        raise ModelError(f"the limit on nested lists and tables is {_DEEPEST}")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise ModelError("a whole number is beyond the 64 bits that TOML allows")
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _check_plain(inner, depth + 1)


def _tables(text: str) -> dict[str, Plain]:
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; write paths with / or in single quotes" * (
            "'\\'" in str(error) or "hex" in str(error)
        )
        raise ModelError(f"this is not a model file in TOML: {one_line(error)}{hint}") from None
    _check_plain(tables)
    return tables


def _checked_data(table: Plain) -> dict[str, Plain]:
    check_keys("[data]", table, ("file", "dataset", *_PANEL_KEYS, *_FILE_KEYS))
    for key, value in table.items():
        kind, description = _KINDS.get(key, (str, "text in quotes"))
        if not isinstance(value, kind) or value == "":
            raise ModelError(f"[data] {key} must be {description}, not {one_line(repr(value), 60)}")
    if any(isinstance(time, list | dict) for time in table.get("times", ())):
        raise ModelError("[data] times must be a list of labels")
    if "file" in table and "dataset" in table:
        raise ModelError("[data] has both file and dataset; keep one")
    if "\0" in table.get("file", ""):
        raise ModelError("[data] file is not a path")
    return dict(table)


def _checked_design(table: Plain) -> Design:
    from bayeslm.cli.design import Design

    check_keys("[simulate]", table, (field.name for field in dataclasses.fields(Design)))
    for key in ("subjects", "times", "params"):
        if key not in table:
            raise ModelError(f"[simulate] needs the key {key!r}")
    return Design(**table)


def from_tables(tables: Mapping[str, Plain], path: Path) -> ModelFile:
    """Check the contents of the model file at ``path``."""
    if "model" not in tables and "states" in tables:
        raise ModelError("the model's keys belong under the heading [model]")
    check_keys("a model file", tables, ("data", "model", "simulate"))
    if "model" not in tables:
        raise ModelError("there is no [model] table")
    data = _checked_data(tables.get("data", {}))
    file, dataset = data.pop("file", None), data.pop("dataset", None)
    return ModelFile(
        path,
        LatentMarkov.from_dict(tables["model"]),
        data,
        None if file is None else path.parent / os.path.expanduser(file),
        dataset,
        _checked_design(tables["simulate"]) if "simulate" in tables else None,
    )


def read_model_file(path: Path) -> ModelFile:
    """Read and check a model file. No data is touched."""
    try:
        return from_tables(_tables(_text(path)), path)
    except (ModelError, DataError) as error:
        raise type(error)(f"{path}: {error}") from None
