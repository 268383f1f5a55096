"""One transition matrix, as a diagram or a heat map."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path

from bayeslm.arrays import Floats
from bayeslm.errors import ModelError
from bayeslm.estimates.durations import Durations
from bayeslm.hints import Group, Label
from bayeslm.model.description import formula_notes
from bayeslm.model.intervals import is_continuous
from bayeslm.plots import canvas, extract
from bayeslm.plots.extract import Labels
from bayeslm.results.base import Result, estimate_of
from bayeslm.tables.page import unit_of

_BLUES = LinearSegmentedColormap.from_list("moves", ["#f6f9fc", "#86b3d6", "#2b559b", "#1d1f54"])
#: Half a box's width, where states are one unit apart.
_HALF_BOX = 0.43
#: The height, in inches, that an arc gains with each state that it spans.
_RISE = 0.48
_FIGURES = ["estimate", "lower", "upper"]


class _Matrix(NamedTuple):
    names: list[str]
    #: Each with the axes (from_state, to_state).
    estimate: Floats
    lower: Floats
    upper: Floats
    notes: list[str]
    #: Whether it holds rates, with the mean stay in each state on the diagonal.
    rates: bool = False

    @property
    def reach(self) -> float:
        """What the widest arrow or the darkest shade stands for: 1, unless all moves are rare."""
        largest = np.nanmax(self.estimate[~np.eye(len(self.names), dtype=bool)], initial=0.0)
        if self.rates:
            return 1.5 * float(largest) or 1.0
        return 1.0 if not 1e-12 < largest < 0.1 else 1.5 * float(largest)

    def fixed(self, u: int, v: int) -> bool:
        return bool(self.upper[u, v] == self.lower[u, v] or len(self.names) == 1)

    def text(self, u: int, v: int) -> str:
        value, lower, upper = self.estimate[u, v], self.lower[u, v], self.upper[u, v]
        if np.isnan(value):
            return "not\nreached"
        if self.rates:
            return _rate(value, lower, upper)
        if self.fixed(u, v):
            return f"{_figure(value)}\nfixed"
        if np.isnan(lower + upper):
            edge = min(value, 1 - value) < 1e-4
            return f"{value:.2f}\nboundary" if edge else f"{_figure(value)}\nno interval"
        # Leading zeros would not fit beside a third or fourth decimal.
        ends = f"[{_figure(lower, value)}, {_figure(upper, value)}]"
        return f"{_figure(value)}\n{ends if len(ends) < 13 else ends.replace('0.', '.')}"


def _rate(value: float, lower: float, upper: float) -> str:
    """To three digits, and its limits to as many places."""
    power = math.floor(math.log10(value)) if 0 < value < math.inf else 0
    if not -4 < power < 5:
        ends = f"[{lower / 10.0**power:.1f}, {upper / 10.0**power:.1f}]"
        first, ends = f"{value / 10.0**power:.2f}e{power}", f"{ends}e{power}"
    else:
        first, low, high = (f"{x:.{max(0, 2 - power)}f}" for x in (value, lower, upper))
        ends = f"[{low}, {high}]".replace("[0.", "[.").replace(" 0.", " .")
    second = "no interval" if np.isnan(lower + upper) else "fixed" if lower == upper else ends
    return f"{first}\n{second}"


def _figure(probability: float, like: float | None = None) -> str:
    """With the decimals that tell it, or the one that it is ``like``, from 0 and 1."""
    like = probability if like is None else like
    room = min(like, 1 - like)
    if 0 < room < 0.0002:
        return f"{probability:.0e}".replace("e-0", "e-") if like < 0.5 else f"{probability:.4f}"
    return f"{probability:.{2 if room == 0 or room >= 0.02 else 3 if room >= 0.002 else 4}f}"


class _Usual(float):
    """A default that gives way where it would hide most of the moves."""


_THRESHOLD = _Usual(0.01)


def _matrix(
    result: Result,
    state_labels: Labels,
    level: float,
    period: Label,
    cluster_class: int | None,
    previous_state: int | None,
    group: Group,
    elapsed: float | None = None,
    rates: bool = False,
) -> _Matrix:
    names = extract.state_names(result, state_labels)
    if len(names) == 1:
        raise ModelError("a model with one state has no transitions to draw")
    estimate, name = estimate_of(result), "rate" if rates else "transition"
    table = extract.cells(result, extract.figures(result, level), name)
    if elapsed is not None:
        if np.ndim(elapsed):
            raise ModelError(f"elapsed must be one span of time, not {elapsed!r}")
        durations = Durations(estimate, None, level, "observed", "typical", at_means=True)
        later = durations.probabilities(elapsed)[_FIGURES].to_numpy()
        table.loc[table["estimate"].notna(), _FIGURES] = later
    table, notes = extract.one_matrix(
        result, table, names, period, cluster_class, previous_state, group
    )
    timed = estimate.structure.timing is not None
    notes += formula_notes([result.model.transition.formula], at_means=timed)
    values, lower, upper = (table[x].to_numpy(copy=True).reshape(len(names), -1) for x in _FIGURES)
    if rates:
        with np.errstate(divide="ignore"):
            for own in values, lower, upper:
                np.fill_diagonal(own, 1 / np.abs(np.diagonal(own)))
        notes.insert(0, f"per {unit_of(estimate)}")
    elif timed:
        notes.insert(0, f"{extract.units(result)} elapsed: {1 if elapsed is None else elapsed}")
    notes.append(extract.interval_note(result, level))
    return _Matrix(names, values, lower, upper, notes, rates)


def transition_heatmap(
    result: Result,
    *,
    period: Label = None,
    cluster_class: int | None = None,
    previous_state: int | None = None,
    group: Group = None,
    state_labels: Labels = None,
    level: float = 0.95,
    elapsed: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The transition matrix as shaded cells, each with its estimate and interval.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior`.
    period, cluster_class, previous_state, group
        Which matrix, by its label on that axis of ``result.params["transition"]``. The default
        is the first, and the title says which is shown. Previous state 0 is the first move.
    state_labels
        The states' names: a list, or a dictionary by state number.
    level
        The intervals' coverage.
    elapsed
        Under `Rates`, the span of time that the moves take; by default 1.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    which = period, cluster_class, previous_state, group
    matrix = _matrix(result, state_labels, level, *which, elapsed)
    k, rows = len(matrix.names), [canvas.plain(name, 20) for name in matrix.names]
    cell = max(1.05, 3.2 / k)
    columns = [canvas.plain(name, int(cell / canvas.CHARACTER) - 1) for name in matrix.names]
    longest, lines = canvas.extent(rows)
    ax = canvas.axes(
        ax,
        0.6 + canvas.CHARACTER * longest + cell * k,
        1.2 + 0.15 * canvas.extent(columns)[1] + max(0.6 * cell, 0.1 + 0.15 * lines) * k,
    )
    size = min(canvas.SMALL, 11 * canvas.inches(ax)[0] / k)
    ax.imshow(matrix.estimate, cmap=_BLUES, vmin=0, vmax=matrix.reach, aspect="auto")
    for u, v in np.ndindex(k, k):
        forbidden = matrix.fixed(u, v) and matrix.estimate[u, v] == 0
        dark = matrix.estimate[u, v] > matrix.reach / 2
        color = canvas.GREY if forbidden else "white" if dark else canvas.INK
        text = "0\nfixed" if forbidden else matrix.text(u, v)
        ax.text(v, u, text, ha="center", va="center", color=color, fontsize=size)
    edges = np.arange(k - 1) + 0.5
    ax.hlines(edges, -0.5, k - 0.5, color="white", lw=2)
    ax.vlines(edges, -0.5, k - 0.5, color="white", lw=2)
    ax.set_xticks(range(k), columns)
    ax.set_yticks(range(k), rows)
    ax.set(xlabel="To", ylabel="From")
    ax.tick_params(length=0, labelsize=size)
    ax.spines[:].set_visible(False)
    ax.grid(False)
    shades = [f"darkest from {matrix.reach:.2g}"] * (matrix.reach < 1)
    canvas.title(ax, "Transition probabilities", [*matrix.notes, *shades])
    return ax


def transition_diagram(
    result: Result,
    *,
    period: Label = None,
    cluster_class: int | None = None,
    previous_state: int | None = None,
    group: Group = None,
    threshold: float = _THRESHOLD,
    state_labels: Labels = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The states in a row, with arrows for the moves up above them and the moves down below.

    Each box holds the probability of staying. An arrow's width grows with its probability.
    Under `Rates`, the arrows are the rates, and each box holds the mean length of a stay.

    Parameters
    ----------
    result
        A `Fit` or a `Posterior`.
    period, cluster_class, previous_state, group
        Which matrix, as in `transition_heatmap`.
    threshold
        Moves less probable than this get no arrow; the title says so if there are any. If
        no move reaches 0.1, the default falls to a tenth of the likeliest. By default every
        rate is drawn.
    state_labels
        The states' names: a list, or a dictionary by state number.
    level
        The intervals' coverage.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    extract.check_result(result)
    which, rates = (period, cluster_class, previous_state, group), is_continuous(result.model)
    matrix = _matrix(result, state_labels, level, *which, rates=rates)
    if not 0 <= threshold <= (math.inf if rates else 1):
        raise ModelError(f"threshold must be a probability, not {threshold!r}")
    k = len(matrix.names)
    possible = [
        (u, v)
        for u, v in np.ndindex(k, k)
        if u != v
        and not np.isnan(matrix.estimate[u, v])
        and not (matrix.fixed(u, v) and matrix.estimate[u, v] == 0)
    ]
    if isinstance(threshold, _Usual) and possible:
        threshold = min(threshold, float(f"{max(matrix.estimate[x] for x in possible) / 10:.1g}"))
        threshold *= not rates
    moves = [move for move in possible if matrix.estimate[move] >= threshold]
    if len(moves) < len(possible):
        matrix.notes.append(f"moves below {threshold:g} not drawn")

    # Heights are in the inches of a figure made here; in other axes all shrinks together.
    unit = max(1.55, 4.4 / k)
    names = [canvas.plain(name, int(8.8 * unit)) for name in matrix.names]
    half = 0.27 + 0.08 * canvas.extent(names)[1]
    top, bottom = (
        half + 0.25 + _RISE * max([0, *(side * (v - u) for u, v in moves)]) for side in (1, -1)
    )
    own = ax is None
    ax = canvas.axes(ax, unit * k + 0.1, top + bottom + 0.7)
    width, height = canvas.inches(ax)
    scale = 1.0 if own else min(1.0, width / (1.35 * k), height / (0.85 * (top + bottom)))
    styles = canvas.styles(k)
    words: dict[str, Any] = {"ha": "center", "color": canvas.INK, "zorder": 4}
    for u, (name, style) in enumerate(zip(names, styles, strict=True)):
        tint = tuple(0.88 + 0.12 * part for part in to_rgb(style.color))
        corner = u - _HALF_BOX, -half
        ax.add_patch(Rectangle(corner, 2 * _HALF_BOX, 2 * half, fc=tint, ec=style.color, lw=1.6))
        ax.text(u, half - 0.07, name, va="top", size=9 * scale, weight="bold", **words)
        stay = "stay " * (not np.isnan(matrix.estimate[u, u])) + matrix.text(u, u)
        if rates and not np.isnan(matrix.estimate[u, u]):
            stay = "absorbing" if np.isinf(matrix.estimate[u, u]) else f"mean {stay}"
        ax.text(u, 0.06 - half, stay, va="bottom", size=8 * scale, **words)
    for u, v in moves:
        path, apex = _arc(u, v, k, half)
        thickness = scale * (0.7 + 6 * matrix.estimate[u, v] / matrix.reach)
        ax.add_patch(
            FancyArrowPatch(
                path=path,
                arrowstyle="-|>",
                mutation_scale=10 * scale + thickness,
                lw=thickness,
                color=styles[u].color,
                joinstyle="miter",
            )
        )
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none"}
        ax.text(*apex, matrix.text(u, v), va="center", size=8 * scale, bbox=box, **words)
    ax.set(xlim=(-0.5, k - 0.5), ylim=(-bottom, top))
    ax.set_axis_off()
    canvas.title(ax, "Transition rates" if rates else "Transition probabilities", matrix.notes)
    return ax


def _arc(u: int, v: int, k: int, half: float) -> tuple[Path, tuple[float, float]]:
    """The curve of a move and its apex. No two moves share an apex, so labels never collide."""
    side, span = np.sign(v - u), abs(v - u)
    # Longer moves leave nearer to the middle of a box, so that one state's arcs nest.
    inset = side * (0.06 + min(0.12, 0.26 / max(k - 2, 1)) * (k - 1 - span))
    start, end, base = u + inset, v - inset, side * half
    # A cubic curve rises three quarters of the way to its control points.
    control = base + side * _RISE * span / 0.75
    corners = [(start, base), (start, control), (end, control), (end, base)]
    apex = (u + v) / 2, float(base + side * _RISE * span)
    return Path(corners, [Path.MOVETO, *[Path.CURVE4] * 3]), apex
