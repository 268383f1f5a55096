"""How tables look as text and in a notebook."""

from __future__ import annotations

import html

import pandas as pd


def number(value: float) -> str:
    """Four decimals, unless a small number on an unknown scale would vanish."""
    if abs(value) >= 100 and float(value).is_integer():
        return f"{value:.0f}"
    return f"{value:.2e}" if 1e-9 < abs(value) < 5e-4 else f"{value:.4f}"


def as_text(lines: list[str], table: pd.DataFrame) -> str:
    shown = table.to_string(float_format=number, na_rep="", max_rows=150, index_names=False)
    return "\n".join([*lines, "", shown])


def as_html(lines: list[str], table: pd.DataFrame, header: bool = True) -> str:
    """A bold first line, the others, and the table. Labels are read as neither HTML nor TeX."""
    first, *rest = map(html.escape, lines)
    with pd.option_context("display.max_colwidth", None):
        shown = table.to_html(
            float_format=number, na_rep="", max_rows=80, index_names=False, border=0, header=header
        )
    heading = "<br>".join([f"<b>{first}</b>", *rest])
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{shown}</div>'
