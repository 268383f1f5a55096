"""The functions of a formula that learn from the data: scaling, polynomials and splines.

Each learns a dict of lists of numbers, in which weight 3 counts as three copies.

formulaic's transforms cannot stand in. They learn without weights. Applied to a learned state they
agree with these only to rounding, and they take that state through a private argument, in a layout
other than the one that saved results hold.
"""

from __future__ import annotations

import numpy as np

from bayeslm.errors import DataError
from bayeslm.formulas.syntax import Node

STATEFUL = ("center", "scale", "poly", "bs", "cr")
State = dict[str, list[float]]


def state_shape(node: Node) -> dict[str, int]:
    """The length of each list in a node's state."""
    if node.kind == "poly":
        return {"affine": 2, "alpha": node.width, "norm": node.width + 1}
    if node.kind == "bs":
        return {"knots": node.width - node.options["degree"] + 2}
    if node.kind == "cr":
        return {"knots": node.width + 1, "mean": node.width + 1}
    return {"affine": 2}


def learn_state(node: Node, x: np.ndarray, weights: np.ndarray) -> State:
    """Learn a transform from its argument's values and their positive weights."""
    if x.min() == x.max():
        raise DataError(
            f"covariate {node.args[0].text!r} is constant ({x[0]:g}) where the model uses it; "
            f"remove {node.text} from the formula"
        )
    # Frequencies below one would leave fewer copies than the formulas for a sample assume.
    if weights.sum() < len(weights):
        weights = weights / weights.mean()
    if node.kind in ("bs", "cr"):
        return _learn_spline(node, x, weights)
    total, options = weights.sum(), node.options
    centre = float(weights @ x / total) if options.get("center", True) else 0.0
    spread = 1.0
    if node.kind != "center" and options.get("scale", True):
        spread = float(np.sqrt(weights @ (x - centre) ** 2 / (total - options.get("ddof", 1))))
    state = {"affine": [centre, spread]}
    if node.kind == "poly":
        state |= _learn_polynomials(node, (x - centre) / spread, weights)
    return state


def _learn_polynomials(node: Node, z: np.ndarray, weights: np.ndarray) -> State:
    """The three-term recurrence of the polynomials that are orthonormal on the sample."""
    alpha, norm = [], [float(np.sqrt(weights.sum()))]
    before, current = np.zeros_like(z), np.full_like(z, 1 / norm[0])
    for _ in range(node.width):
        alpha.append(float(weights @ (z * current**2)))
        following = (z - alpha[-1]) * current - norm[-1] * before
        norm.append(float(np.sqrt(weights @ following**2)))
        if norm[-1] < 1e-7:
            raise DataError(f"{node.text} needs more distinct values than its degree; lower it")
        before, current = current, following / norm[-1]
    return {"alpha": alpha, "norm": norm}


def _learn_spline(node: Node, x: np.ndarray, weights: np.ndarray) -> State:
    options = node.options
    values, inverse = np.unique(x, return_inverse=True)
    copies = np.bincount(inverse, weights)
    low = float(options.get("lower_bound", values[0]))
    high = float(options.get("upper_bound", values[-1]))
    inside = (values >= low) & (values <= high)
    if low >= high or not inside.any():
        raise DataError(f"no values lie between the bounds of {node.text}; widen them")
    shares = np.linspace(0, 1, state_shape(node)["knots"])[1:-1]
    if "knots" in options:
        inner = np.sort(np.array(options["knots"], dtype=float))
    elif node.kind == "cr":
        inner = np.quantile(values[inside], shares)
    else:
        inner = _quantiles(values[inside], copies[inside], shares)
    knots = [low, *inner.tolist(), high]
    gaps = np.diff(knots)
    if gaps[0] <= 0 or gaps[-1] <= 0 or (node.kind == "cr" and gaps.min() <= 0):
        raise DataError(
            f"the knots of {node.text} must be distinct and lie strictly between {low:g} and "
            f"{high:g}; lower df or give other knots"
        )
    if node.kind == "bs":
        return {"knots": knots}
    if options.get("extrapolation") == "clip":
        values = values.clip(low, high)
    total = sum(
        copies[at : at + 65_536] @ _natural_basis(values[at : at + 65_536], knots)
        for at in range(0, len(values), 65_536)
    )
    return {"knots": knots, "mean": np.divide(total, copies.sum()).tolist()}


def _quantiles(values: np.ndarray, copies: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """``np.quantile`` of sorted ``values``, each repeated ``copies`` times."""
    ends = np.cumsum(copies)
    position = shares * max(ends[-1] - 1, 0)
    below, above = (
        values[np.searchsorted(ends, np.floor(position) + step, "right").clip(max=len(ends) - 1)]
        for step in (0, 1)
    )
    return below + (above - below) * (position % 1)


def _natural_basis(x: np.ndarray, knots: list[float]) -> np.ndarray:
    """Natural cubic splines that are 1 at one knot and 0 at the rest, and straight outside."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    near = x.clip(knots[0], knots[-1])
    return spline(near) + (x - near)[:, None] * spline(near, 1)


def apply_state(node: Node, x: np.ndarray, state: State) -> np.ndarray:
    """Transform ``x`` (cell,) into an array (cell,), or (cell, column) for a basis."""
    if node.kind in ("bs", "cr"):
        return _apply_spline(node, x, state)
    if node.options.get("raw"):
        return x[:, None] ** np.arange(1, node.width + 1)
    z = (x - state["affine"][0]) / state["affine"][1]
    if node.kind != "poly":
        return z
    norm = state["norm"]
    columns = [np.zeros_like(z), np.ones_like(z) / norm[0]]
    for k, alpha in enumerate(state["alpha"]):
        columns.append(((z - alpha) * columns[-1] - norm[k] * columns[-2]) / norm[k + 1])
    return np.column_stack(columns[2:])


def _apply_spline(node: Node, x: np.ndarray, state: State) -> np.ndarray:
    from scipy.interpolate import BSpline

    knots = state["knots"]
    if node.options.get("extrapolation") == "clip":
        x = x.clip(knots[0], knots[-1])
    # Both bases sum to one, so one direction is the model's intercept and is left out.
    if node.kind == "cr":
        rotation = np.linalg.qr(np.array(state["mean"])[:, None], mode="complete")[0]
        return _natural_basis(x, knots) @ rotation[:, 1:]
    degree = node.options["degree"]
    return BSpline(np.pad(knots, degree, "edge"), np.eye(node.width + 1)[:, 1:], degree)(x)
