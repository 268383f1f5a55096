"""How tables look as text and in a notebook."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

#: A printed section shows no more rows.
_MOST_ROWS = 36


class Section(NamedTuple):
    """A table whose keys are among its columns, under its title; or a remark alone."""

    title: str
    table: pd.DataFrame | None


def number(value: float) -> str:
    """Four decimals, unless a small number on an unknown scale would vanish."""
    if abs(value) >= 100 and float(value).is_integer():
        return f"{value:.0f}"
    return f"{value:.2e}" if 1e-9 < abs(value) < 5e-4 else f"{value:.4f}"


def _shortened(sections: Sequence[Section]) -> list[Section]:
    return [
        Section(f"{title} (the first {_MOST_ROWS} of {len(table):,} rows)", table[:_MOST_ROWS])
        if table is not None and len(table) > _MOST_ROWS
        else Section(title, table)
        for title, table in sections
    ]


def _spelled(table: pd.DataFrame) -> pd.DataFrame:
    """With every cell as text. A float among the keys is a label."""
    figures = ("estimate", "se", "sd", "lower", "upper")

    def spell(name: str, cell: object) -> str:
        if not isinstance(cell, float):
            return "" if cell is None or cell is pd.NaT else str(cell).removesuffix(" 00:00:00")
        if cell != cell:
            return ""
        if name in ("count", "subjects"):
            return f"{cell:,.1f}".removesuffix(".0")
        return number(cell) if name in figures or not cell.is_integer() else f"{cell:.0f}"

    cells = {at: [spell(x, y) for y in table.iloc[:, at]] for at, x in enumerate(table.columns)}
    return pd.DataFrame(cells).set_axis(table.columns, axis=1)


def as_text(lines: list[str], table: pd.DataFrame) -> str:
    shown = table.to_string(float_format=number, na_rep="", max_rows=150, index_names=False)
    return "\n".join([*lines, "", shown])


def page_as_text(lines: list[str], sections: Sequence[Section]) -> str:
    pieces = [
        title if table is None else f"{title}\n{_spelled(table).to_string(index=False)}"
        for title, table in _shortened(sections)
    ]
    return "\n\n".join(["\n".join(lines), *pieces])


def _framed(lines: list[str], body: str) -> str:
    """A bold first line, the others, and the body. Labels are read as neither HTML nor TeX."""
    first, *rest = map(html.escape, lines)
    heading = "<br>".join([f"<b>{first}</b>", *rest])
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{body}</div>'


def as_html(lines: list[str], table: pd.DataFrame, header: bool = True) -> str:
    with pd.option_context("display.max_colwidth", None):
        shown = table.to_html(
            float_format=number, na_rep="", max_rows=80, index_names=False, border=0, header=header
        )
    return _framed(lines, shown)


def section_as_html(section: Section, tag: str = "p") -> str:
    if section.table is None:
        return f"<p>{html.escape(section.title)}</p>"
    with pd.option_context("display.max_colwidth", None):
        shown = _spelled(section.table).to_html(index=False, border=0)
    return f"<{tag}><b>{html.escape(section.title)}</b></{tag}>{shown}"


def page_as_html(lines: list[str], sections: Sequence[Section]) -> str:
    return _framed(lines, "".join(map(section_as_html, _shortened(sections))))
