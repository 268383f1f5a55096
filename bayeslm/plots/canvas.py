"""What all plots share: styles, plain text, axes and legends."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.typing import LineStyleType
from numpy.typing import ArrayLike

from bayeslm.arrays import Floats
from bayeslm.errors import ModelError
from bayeslm.hints import Label

INK, GREY, FAINT = "#222222", "#666666", "#e6e6e6"
# States are ordered, so their colours get steadily lighter: the order survives a grey print.
_RAMP = LinearSegmentedColormap.from_list(
    "states", ["#1d1f54", "#2b559b", "#238f94", "#7ba645", "#f0a820"]
)
_MARKERS = "os^DvPX<>*"
_LINES: tuple[LineStyleType, ...] = (
    "-",
    "--",
    "-.",
    ":",
    (0, (6, 1.5)),
    (0, (3, 1, 1, 1, 1, 1)),
    (0, (1, 3)),
)
_HATCHES = ("", "///", "", "...", "", "\\\\\\", "", "xx")
#: About the width of one character of a label, in inches.
CHARACTER = 0.075
SMALL = 9.0
#: A key of a legend: an artist, or several drawn over each other.
Handle: TypeAlias = Artist | tuple[Artist, ...]


class Style(NamedTuple):
    """How one series is told from the others, with or without colour."""

    color: str
    marker: str
    line: LineStyleType
    hatch: str


def styles(count: int) -> list[Style]:
    # Up to four shades are far enough apart for areas to need no hatch.
    return [
        Style(
            to_hex(_RAMP(at / max(count - 1, 1))),
            _MARKERS[at % len(_MARKERS)],
            _LINES[at % len(_LINES)],
            _HATCHES[at % len(_HATCHES)] if count > 4 else "",
        )
        for at in range(count)
    ]


def spelled(value: object) -> str:
    """A label as its owner would write it: 3 for 3.0, and a date without midnight."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    return str(value)


def plain(value: object, width: int = 1000) -> str:
    """A label wrapped to ``width`` characters, in which Matplotlib will find no mathematics."""
    lines = [part for line in spelled(value).split("\n") for part in textwrap.wrap(line, width)]
    text = "\n".join(lines)
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def percent(level: float) -> str:
    return f"{100 * level:.4g}%"


def extent(texts: Iterable[str]) -> tuple[int, int]:
    """The most characters in a line, and the most lines, of any of these texts."""
    split = [text.split("\n") for text in texts] or [[""]]
    return max(len(line) for lines in split for line in lines), max(map(len, split))


def axes(ax: Axes | None, width: float, height: float, keys: Sequence[str] = ()) -> Axes:
    """The caller's axes, or new ones with room beside them for a legend of ``keys``."""
    if ax is None:
        # pyplot picks a backend, which callers with a figure of their own may not want.
        import matplotlib.pyplot as plt

        if keys:
            wrapped = [plain(key, 24) for key in keys]
            width += 0.7 + CHARACTER * extent(wrapped)[0]
            height = max(height, 1.5 + sum(0.08 + 0.15 * extent([key])[1] for key in wrapped))
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise ModelError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=SMALL)
    ax.set_axisbelow(True)
    return ax


def inches(ax: Axes) -> tuple[float, float]:
    """The axes' width and height before any layout."""
    box, dpi = ax.get_window_extent(), ax.figure.dpi
    return box.width / dpi, box.height / dpi


def title(ax: Axes, heading: str, notes: Iterable[str] = ()) -> None:
    """A heading, and under it what a reader must know to read the plot rightly."""
    width = max(30, int(inches(ax)[0] / 0.095))
    lines = [heading]
    for note in notes:
        if len(lines) > 1 and len(lines[-1]) + len(note) + 2 <= width:
            lines[-1] += f"; {note}"
        else:
            lines.append(note)
    ax.set_title(plain("\n".join(lines), width), loc="left", fontsize=10)


def legend(ax: Axes, handles: Sequence[Handle], labels: Sequence[str], heading: str = "") -> None:
    # Matplotlib drops labels that start with an underscore, so the texts are set afterwards.
    box = ax.legend(
        handles,
        ["key"] * len(handles),
        title=plain(heading, 24) or None,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize=SMALL,
        title_fontsize=SMALL,
        alignment="left",
        handlelength=2.6,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(label, 24))


def label_columns(ax: Axes, positions: ArrayLike, labels: Iterable[Label]) -> None:
    """Ticks for an ordered axis: fewer where there are many, and slanted where they are long."""
    texts = [plain(label, 22) for label in labels]
    room, needed = 0.8 * inches(ax)[0], CHARACTER * (extent(texts)[0] + 1.5)
    slanted = needed > 0.5 and needed * len(texts) > room
    needed = 0.15 + 0.2 * extent(texts)[1] if slanted else needed
    step = max(1, math.ceil(needed * len(texts) / room))
    slant: dict[str, Any] = (
        {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    )
    ax.set_xticks(np.asarray(positions)[::step], texts[::step], **slant)


def time_axis(ax: Axes, times: Iterable[Label], name: str) -> Floats:
    """Label the x axis with occasions, a step of the chain apart, and give their positions."""
    labels = list(times)
    positions = np.arange(len(labels), dtype=float)
    label_columns(ax, positions, labels)
    ax.set_xlabel(plain(name, 50))
    return positions
