"""Stata files: their numbers exactly, and their text in its own encoding."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import BinaryIO

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from bayeslm.data.labels import show
from bayeslm.errors import DataError, warn
from bayeslm.files.values import positions

#: Single precision holds every whole number up to this one.
_EXACT_FLOAT = 2**24
_FIRST_UNICODE_FORMAT = 118


class _ByteReader(StataReader):
    """Gives each byte of text as one character, since pandas takes no encoding.

    Every use of pandas' private names is in this class, and pyproject.toml bounds its version.
    """

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"

    def label_set_names(self) -> list[str]:
        """The set of value labels that each column uses, of which pandas has no public record."""
        return self._lbllist

    def is_unicode(self) -> bool:
        return self._format_version >= _FIRST_UNICODE_FORMAT


def _decoded(texts: list[str], encoding: str) -> dict[str, str] | None:
    try:
        return {text: text.encode("latin-1").decode(encoding) for text in texts}
    except UnicodeError:
        return None


def _spellings(texts: list[str], encoding: str | None, unicode: bool) -> dict[str, str]:
    """What each of `_ByteReader`'s texts says."""
    if encoding is not None:
        try:
            b"text".decode(encoding, errors="replace")
        except (LookupError, TypeError, ValueError):
            raise DataError(
                f"encoding={encoding!r} is not known; try 'utf-8' or 'cp1252'"
            ) from None
    if (unicode or encoding is None) and (found := _decoded(texts, "utf-8")) is not None:
        return found
    found = _decoded(texts, encoding or "cp1252")
    if encoding is not None and found is None:
        raise DataError(f"the text in the file is not {encoding}; pass the right encoding")
    if found is None:
        raise DataError(
            "the text in the file is not UTF-8, and the file does not say what it is; pass its "
            "encoding, such as encoding='cp1250', 'cp1251' or 'shift_jis'"
        )
    if encoding is None:
        oddest = max(found.values(), key=lambda text: len(re.findall(r"[^\x00-\x7f]", text)))
        warn(
            f"the file is not UTF-8 and was read as Windows-1252, which gives {show(oddest)}; "
            "pass encoding='cp1252' to confirm this, or the right encoding"
        )
    return found


def _numbers(values: pd.Series, is_id: bool) -> pd.Series:
    if values.dtype == np.float32:
        exact = values.astype(np.float64)
        if is_id and (exact.abs() > _EXACT_FLOAT).any():
            warn(
                f"column {values.name!r} is stored as a float, in which Stata rounds ids above "
                f"{_EXACT_FLOAT:,} and may have merged some; make it again as a long or a double"
            )
        # Through its shortest spelling, a single-precision 0.1 becomes 0.1. That of a large whole
        # number has other digits.
        values = exact.where(exact % 1 == 0, values.to_numpy().astype(str).astype(np.float64))
    whole = is_id and ((values % 1 == 0) & (values.abs() < 2**63)).all()
    return values.astype(np.int64) if whole or values.dtype.kind == "i" else values


def read_stata(
    file: BinaryIO, encoding: str | None, ids: Collection[str]
) -> tuple[pd.DataFrame, dict[str, dict[float, str]]]:
    """The codes of a Stata file, and the value labels of each column."""
    with _ByteReader(file, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        uses = dict(zip(frame.columns, reader.label_set_names(), strict=True))
        unicode = reader.is_unicode()
    labels = {name: sets[used] for name, used in uses.items() if used in sets}
    worded = [name for name in frame.columns if frame[name].dtype.kind in "OU"]
    groups = [
        frame.columns,
        *(frame[name].unique() for name in worded),
        *(codes.values() for codes in labels.values()),
    ]
    foreign = [x for group in groups for x in group if isinstance(x, str) and not x.isascii()]
    spelling = _spellings(foreign, encoding, unicode)

    def spelt(text: str) -> str:
        return spelling.get(text, text)

    for name in worded if spelling else ():
        frame[name] = frame[name].map(spelt)
    frame = frame.rename(columns=spelt)
    id_columns = positions(frame.columns, ids)
    for at, name in enumerate(frame.columns):
        if frame[name].dtype.kind in "if":
            frame[name] = _numbers(frame[name], at in id_columns)
    return frame, {
        spelt(name): {code: spelt(text) for code, text in codes.items()}
        for name, codes in labels.items()
    }
