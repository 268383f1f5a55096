"""Text files: their encoding, their separator, and their cells as text."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.errors import DataError, one_line, warn
from bayeslm.files.layout import (
    SAMPLE_ROWS,
    count_names,
    filled,
    find_header,
    is_note,
    is_number,
    name_headless,
    name_table,
    no_header,
    only_values,
)

MAX_FILE_COLUMNS = 20_000
_SPACES = " "
_CELL_END = re.compile(r"[\r\n,;\t]")
# In order of preference: a file of tabs or semicolons often has commas inside its cells.
_SEPARATORS = ("\t", ";", "|", ",", _SPACES)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEP_HINT = re.compile(r'"?sep=([^"\n])"?[,;\t]*\n')
_RULE = re.compile(r"[-=+|:\s]*(---|===)[-=+|:\s]*")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(raw: bytes, at: int) -> str:
    """Read bytes that are not UTF-8 as Western European text, where they look like it."""
    line = len(raw[: at + 1].splitlines())
    text = raw.decode("cp1252", errors="replace")
    word = one_line(_CELL_END.split(text[:at][-20:])[-1] + _CELL_END.split(text[at : at + 20])[0])
    mixed = re.search(rb"[\xc3\xc5][\x80-\xbf]", raw)
    if mixed or re.search(r"\ufffd|[^\x00-\x7f]{4}", text):
        raise DataError(
            f"line {line} is not UTF-8 ({word!r}), and the file does not say what it is; pass "
            "its encoding, such as encoding='cp1250', 'cp1251' or 'shift_jis'"
        )
    warn(
        f"the file is not UTF-8 and was read as Windows-1252, which gives {word!r} in line "
        f"{line}; pass encoding='cp1252' to confirm this, or the right encoding"
    )
    return text


def decode(raw: bytes, encoding: str | None) -> str:
    """The text of a file, with every line ended by a line feed."""
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise DataError(
                f"the file is not {encoding} text (see byte {error.start:,}); pass the right "
                "encoding"
            ) from None
        text = _code_page(raw, error.start)
    except (LookupError, TypeError, ValueError):
        raise DataError(f"encoding={encoding!r} is not known; try 'utf-8' or 'cp1252'") from None
    # DOS programs end a file with Ctrl-Z, and joined files have a mark at each joint.
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise DataError(
            f"line {line} has a NUL byte, so the file is not plain text; save it as CSV, or pass "
            "its encoding"
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\n") + "\n"


def _reader(lines: Iterable[str], sep: str, strict: bool = False) -> Iterator[list[str]]:
    if sep == _SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    if strict:
        # Spaces after a closing quote are padding, not a fault.
        padding = re.compile(rf'" +(?={re.escape(sep)}|$)')
        lines = (padding.sub('"', line) if '" ' in line and sep != " " else line for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


@dataclass(frozen=True)
class _Layout:
    sep: str
    line: int
    header: list[str]
    score: tuple[int, float]
    #: Whether the header is the caller's, and stands on no line of the file.
    given: bool = False


def _try_separator(lines: list[str], sep: str, names: Collection[str]) -> _Layout | None:
    # One line at a time, so that a stray quote in a title cannot swallow the header.
    try:
        rows = [next(_reader([line.rstrip("\n")], sep), []) for line in lines]
    except csv.Error:
        return None
    at = find_header(rows, names)
    if at is None:
        return None
    widths = [len(row) for row in rows[at + 1 :] if filled(row)]
    agree = sum(width == len(rows[at]) for width in widths) / max(len(widths), 1)
    # Titles aside, a true separator is on nearly every line.
    spread = sum(len(row) > 1 for row in rows) / max(sum(bool(filled(row)) for row in rows), 1)
    fit = round(agree, 1) + min(spread, 0.5) - (sep == _SPACES) * 0.75
    return _Layout(sep, at, rows[at], (count_names(rows[at], names), fit))


def _detect(text: str, sep: str | None, names: Collection[str]) -> _Layout:
    lines = list(itertools.islice(io.StringIO(text[:4_000_000]), SAMPLE_ROWS))
    if lines and (hint := _SEP_HINT.fullmatch(lines[0])):
        sep, lines[0] = sep or hint[1], "\n"
    tried = [_try_separator(lines, each, names) for each in ([sep] if sep else _SEPARATORS)]
    found = [layout for layout in tried if layout is not None]
    if not found:
        first = next((line for line in lines if line.strip()), None)
        if first is None:
            raise DataError("the file is empty")
        raise DataError(
            f"no table of two or more columns starts at {one_line(first, 50)!r}; pass the "
            "character between its columns as sep"
        )
    best = max(found, key=lambda layout: layout.score)
    # Said here, since the rows of such a file may not be as wide as the first.
    if names and not best.score[0] and only_values(cells := lines[best.line].split()):
        raise no_header(cells)
    return best


def _headless(text: str, sep: str | None, header: Sequence[str]) -> _Layout:
    """The layout in which most of the first lines have one value for each name."""
    lines = [x for x in itertools.islice(io.StringIO(text[:4_000_000]), SAMPLE_ROWS) if x.strip()]
    if not lines:
        raise DataError("the file is empty")
    layouts = []
    for each in [sep] if sep else _SEPARATORS:
        try:
            rows = [next(_reader([line.rstrip("\n")], each), []) for line in lines]
        except csv.Error:
            rows = []
        fit = sum(len(row) >= len(header) >= len(filled(row)) for row in rows)
        split = sum(len(row) > 1 for row in rows)
        layouts.append(_Layout(each, -1, list(header), (fit, split), given=True))
    return max(layouts, key=lambda layout: layout.score)


def _fixed_width(lines: list[str]) -> list[list[str]] | None:
    """Cut aligned lines at the gutters that they share, if that gives a sound table."""
    width = max(map(len, lines))
    if width * len(lines) > 4 * sum(map(len, lines)) or any('"' in line for line in lines):
        return None
    if not any("  " in line for line in lines):
        return None
    ink = np.zeros(width + 1, dtype=bool)
    for at in range(0, len(lines), 4096):
        block = np.array(lines[at : at + 4096], dtype=f"U{width}").view(np.uint32)
        ink[:width] |= (block.reshape(-1, width) > 32).any(axis=0)
    spans: list[list[int]] = []
    for start, stop in np.flatnonzero(np.diff(ink, prepend=False)).reshape(-1, 2).tolist():
        # One space inside a label or a name can line up by chance.
        headed = lines[0][start:stop].strip()
        used = any(line[start:stop].strip() for line in itertools.islice(lines, 1, None))
        if spans and start - spans[-1][1] == 1 and not (headed and used):
            spans[-1][1] = stop
        else:
            spans.append([start, stop])
    rows = [[line[start:stop].strip() for start, stop in spans] for line in lines]
    for cell in set(itertools.chain(*rows)):
        if "  " in cell or (" " in cell and all(map(is_number, cell.split()))):
            return None
    return rows if len(spans) > 1 and all(rows[0][1:]) else None


def _numbered_rows(table: str, layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """The header and the rows under it, each with its line number in the file."""
    if layout.sep == _SPACES and not layout.given:
        lines = {
            number: line.expandtabs().rstrip()
            for number, line in enumerate(table.split("\n"), layout.line + 1)
            if line.strip() and not _RULE.fullmatch(line[:500])
        }
        rows = _fixed_width(list(lines.values())) if lines else None
        # Columns that ran together leave fewer names than splitting at spaces gives to every row.
        even = all(len(line.split()) == len(layout.header) for line in lines.values())
        if rows and not (even and len(rows[0]) < len(layout.header)):
            yield from zip(lines, rows, strict=True)
            return
    reader = _reader(io.StringIO(table), layout.sep, strict=True)
    number = layout.line + 1
    try:
        for row in reader:
            yield number, row
            number = layout.line + 1 + reader.line_num  # type: ignore[attr-defined]
    except csv.Error as error:
        raise DataError(
            f"line {number} cannot be read ({error}); check that its quotes are closed"
        ) from None


def _even_rows(table: str, layout: _Layout) -> tuple[list[str], str]:
    """The header, and the rows as plain CSV in which each is exactly as wide as the header."""
    rows = _numbered_rows(table, layout)
    header = next(rows)[1]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    needed = max((j + 1 for j, name in enumerate(header) if name.strip()), default=0)
    first, note = True, None
    for number, row in rows:
        joined = "".join(row)
        if not joined.strip() or (joined.lstrip()[0] in "-=+:" and _RULE.fullmatch(joined[:500])):
            continue
        if first and len(row) == len(header) + 1 and row[-1].strip() and _row_names(table, layout):
            header, needed = ["", *header], needed + 1
        first = False
        if needed <= len(row) and not "".join(row[len(header) :]).strip():
            if note is not None:
                raise _ragged(*note, header, layout)
        elif joined.startswith("#"):
            warn(f"line {number} starts with '#' and was left out as a comment")
            continue
        elif not is_number(row[0]) and (len(row) == 1 or is_note(row, layout.sep)):
            # A note is allowed under the table, and nowhere else.
            note, row = note or (number, row), [layout.sep.join(row)]
        else:
            raise _ragged(number, row, header, layout)
        writer.writerow(row[: len(header)] + [""] * (len(header) - len(row)))
    return header, out.getvalue()


def _row_names(table: str, layout: _Layout) -> bool:
    """Whether rows start as those of R's write.table do, with a quoted name that has no header."""
    return bool(re.match(rf'".*\n"[0-9]+"{re.escape(layout.sep)}', table))


def _ragged(number: int, row: list[str], header: list[str], layout: _Layout) -> DataError:
    sep = "spaces" if layout.sep == _SPACES else repr(layout.sep)
    if layout.given:
        return DataError(
            f"line {number} has {len(row)} values separated by {sep}, and names has "
            f"{len(header)}; give one name for each column, write NA for a missing value, or "
            "pass sep"
        )
    return DataError(
        f"line {number} has {len(row)} values separated by {sep}, and the header has "
        f"{len(header)}; write NA for a missing value, quote one that holds the separator, "
        "or pass sep"
    )


def _is_plain(table: str, sep: str, width: int) -> bool:
    """Whether every line has exactly ``width`` cells, none of them quoted."""
    if sep == _SPACES or not sep.isascii() or '"' in table or "---" in table[:10_000]:
        return False
    others = bytes(set(range(256)) - {ord(sep), 10})
    skeleton = table.encode(errors="replace").translate(None, others)
    return skeleton == (sep.encode() * (width - 1) + b"\n") * table.count("\n")


def read_text(
    raw: bytes,
    sep: str | None,
    encoding: str | None,
    names: Collection[str],
    given: Sequence[str] | None = None,
) -> tuple[pd.DataFrame, str]:
    """The cells of a text file under their column names, and the separator that it has.

    ``names`` help to find the header; a file without one has its columns' names ``given``.
    """
    if sep is not None:
        sep = {"\\t": "\t", "tab": "\t", "\\s+": _SPACES, "space": _SPACES}.get(str(sep), sep)
        if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n\x00':
            raise DataError(f"sep must be one character, such as ';' or ' ', not {sep!r}")
    text = decode(raw, encoding)
    if given is not None and (hint := _SEP_HINT.match(text)):
        sep, text = sep or hint[1], text[hint.end() - 1 :]
    layout = _detect(text, sep, names) if given is None else _headless(text, sep, given)
    if len(layout.header) > MAX_FILE_COLUMNS:
        raise DataError(f"the limit on columns in a text file is {MAX_FILE_COLUMNS:,}")
    if given is None:
        table = text.split("\n", layout.line)[-1]
    else:
        # Stand-ins, because the names may hold the separator.
        table = layout.sep.join(["x" if layout.sep != "x" else "y"] * len(given)) + "\n" + text
    if _is_plain(table, layout.sep, len(layout.header)):
        header, body, between = layout.header, table.partition("\n")[2], layout.sep
    else:
        (header, body), between = _even_rows(table, layout), ","
    if not body.strip():
        raise DataError("the file has a header but no rows of data")
    # Everything stays text here: pandas' own guesses would lose leading zeros and "None".
    cells = pd.read_csv(
        io.BytesIO(body.encode(errors="replace")),
        sep=between,
        names=range(len(header)),
        index_col=False,
        dtype=object,
        na_filter=False,
    )
    return name_table(header, cells) if given is None else name_headless(given, cells), layout.sep
