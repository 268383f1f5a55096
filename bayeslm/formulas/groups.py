"""Finds the group terms of a formula, such as ``(1 + age | school)``."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from bayeslm.errors import ModelError, one_line
from bayeslm.formulas.syntax import Reader


class GroupTerm(NamedTuple):
    """All that a formula lets vary between the groups of one column."""

    column: str
    intercept: bool
    #: A formula of the covariates whose slopes vary, or nothing.
    slopes: str


def _split(text: str, separator: str) -> Iterator[str]:
    """The pieces between those separators that are outside all brackets."""
    depth, first = 0, 0
    for at, character in enumerate(text):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and not depth:
            yield text[first:at]
            first = at + 1
    yield text[first:]


def _read(inside: str, reader: Reader) -> GroupTerm:
    left, *middle, right = _split(inside, "|")
    if any(x.strip() for x in middle) or not re.fullmatch(r"\s*[^\W\d][\w.]*\s*", right):
        raise ModelError(
            f"after | comes one column, not {one_line(reader.unmask(right).strip(), 40)!r}; for "
            "nested groups, give the inner ones labels of their own, and write a term for each"
        )
    left, removed = re.subn(r"-\s*1\s*$|^\s*-\s*1\s*\+", "", left)
    pieces = [piece.strip() for piece in _split(left, "+")]
    slopes = [piece for piece in pieces if piece not in ("0", "1")]
    intercept = not (removed or "0" in pieces)
    if not all(pieces) or not (intercept or slopes):
        raise ModelError("a group term says what varies, as in (1 | school) or (0 + age | school)")
    column = reader.column(right.strip()).options["name"]
    return GroupTerm(column, intercept, reader.unmask(" + ".join(slopes)))


@lru_cache(maxsize=256)
def split_groups(text: str) -> tuple[str, tuple[GroupTerm, ...]]:
    """A formula without its group terms; and those, merged into one for each column."""
    reader, rest = Reader(text), []
    found: dict[str, GroupTerm] = {}
    for piece in _split(reader.masked, "+"):
        inside = re.fullmatch(r"\s*\((.*)\)\s*", piece, re.DOTALL)
        if not inside or len(list(_split(inside[1], "|"))) < 2:
            rest.append(piece)
            continue
        term = _read(inside[1], reader)
        column, intercept, slopes = found.get(term.column, (term.column, False, ""))
        slopes = " + ".join(filter(None, [slopes, term.slopes]))
        found[column] = GroupTerm(column, intercept or term.intercept, slopes)
    return reader.unmask("+".join(rest)) if found else text, tuple(found.values())
