"""The report: a page that holds its own pictures, and loads and runs nothing."""

from __future__ import annotations

import base64
import errno
from collections.abc import Callable, Iterator
from contextlib import suppress
from html import escape
from pathlib import Path

import pandas as pd

from bayeslm import __version__
from bayeslm.data.panel import facts_of
from bayeslm.display import Section, section_as_html
from bayeslm.errors import ModelError
from bayeslm.estimates.base import Estimate
from bayeslm.model.latent_markov import lines_of
from bayeslm.reports.pictures import PLOTS, picture
from bayeslm.results.base import Result, estimate_of
from bayeslm.storage.netcdf import replace_file
from bayeslm.tables import page

_OPENING = '<!DOCTYPE html>\n<html lang="en" data-written-by="bayeslm">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem }
h3 { font-size: 1rem; margin: 1.6rem 0 0.3rem }
.scroll { overflow-x: auto; overflow-wrap: normal }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 0.7rem; text-align: right; vertical-align: top }
thead th { border-bottom: 1px solid #666 }
tbody tr:nth-child(even) { background: #f5f5f5 }
.facts th, .facts td { text-align: left }
.facts th { white-space: nowrap }
.warnings { border-left: 4px solid #f0a820; background: #fdf6e6; padding: 0.5rem 2rem }
img { max-width: 100%; height: auto; display: block; margin: 1.5rem 0 }
"""


def _facts(rows: list[tuple[str, str]]) -> str:
    cells = (f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in rows)
    return f'<table class="facts">{"".join(cells)}</table>'


def _tables(result: Result[Estimate]) -> Iterator[Section]:
    estimate = estimate_of(result)
    yield from page.sections(estimate)
    optional: dict[str, Callable[[], pd.DataFrame]] = {
        "Odds ratios": result.odds_ratios,
        "Hazard ratios": result.hazard_ratios,
    }
    if result.panel is not None or not result.model.transition.formula:
        optional["Mean stay in each state"] = result.sojourn
    if result.panel is not None and result.model.states > 1:
        optional["Mean probability of each state, by the most probable one"] = (
            result.classification_table
        )
        optional[f"Entropy by occasion; {result.entropy:.3f} over all"] = result.entropy_table
    for title, make in optional.items():
        with suppress(ModelError):
            yield Section(title, make())


def _pictures(result: Result[Estimate]) -> Iterator[str]:
    for name, (words, needs_data) in PLOTS.items():
        if (result.panel is not None or not needs_data) and (image := picture(name, result)):
            # The picture has 150 dots an inch, and a page about 100.
            width = int.from_bytes(image[16:20]) * 2 // 3
            source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
            yield f'<img alt="{words}" width="{width}" src="{source}">'


def write(result: Result[Estimate], path: Path, overwrite: bool) -> None:
    """See `Result.report`."""
    if path.is_file() and not overwrite:
        with path.open("rb") as stream:
            if stream.read(len(_OPENING)) != _OPENING.encode():
                text = "Not a report; pass overwrite=True to replace it"
                raise FileExistsError(errno.EEXIST, text, str(path))
    estimate = estimate_of(result)
    tables = [f'<div class="scroll">{section_as_html(x, "h3")}</div>' for x in _tables(result)]
    pictures = list(_pictures(result))
    title, *fit = map(escape, [*estimate.headline(), *estimate.about_effects()])
    data = list(facts_of(result.panel).items()) if result.panel else []
    doubts = "".join(f"<li>{escape(text)}</li>" for text in result.warnings)
    parts = {
        "Warnings": f'<ul class="warnings">{doubts}</ul>' if doubts else "<p>None.</p>",
        "Model": _facts(lines_of(result.model)),
        "Data": _facts(data) if data else "<p>This result was saved without its data.</p>",
        "Estimates": "\n".join(tables),
        "Plots": "\n".join(pictures),
    }
    body = "\n".join(f"<h2>{name}</h2>\n{text}" for name, text in parts.items() if text)
    content = f"""{_OPENING}
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<p>{"<br>".join(fit)}</p>
{body}
<footer><p>Made by bayeslm {__version__}.</p></footer>
</body>
</html>
"""
    replace_file(path, content.encode(errors="backslashreplace"))
