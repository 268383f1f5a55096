"""Evaluating the checked expressions of a formula on a block of cells, or on a plain frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayeslm.data.frames import find_column
from bayeslm.data.items import as_numbers
from bayeslm.data.labels import as_levels, factorize, match_levels, show, show_all
from bayeslm.data.panel import Panel, is_weighted
from bayeslm.errors import DataError
from bayeslm.formulas.syntax import UFUNCS, Node
from bayeslm.formulas.transforms import State, apply_state
from bayeslm.hints import Label


class Source:
    """Rows at which expressions are evaluated.

    A fault in a row that counts is an error. In any other, which belongs to a subject of weight
    zero, it leaves NaN.
    """

    def __init__(self, weights: np.ndarray, states: Mapping[str, State]) -> None:
        self.weights = weights
        self.counts = weights > 0
        self._states = states
        self._columns: dict[Node, pd.Series] = {}

    def _read(self, node: Node) -> pd.Series:
        raise NotImplementedError

    def _describe(self, at: int) -> str:
        raise NotImplementedError

    def _mend_missing(self, node: Node, at: int) -> str:
        return "give it a value"

    def _first(self, faulty: np.ndarray) -> int | None:
        faulty = faulty & self.counts
        return int(faulty.argmax()) if faulty.any() else None

    def _require(self, node: Node, missing: np.ndarray) -> None:
        if (at := self._first(missing)) is not None:
            raise DataError(
                f"covariate {node.text!r} is missing for {self._describe(at)}; "
                + self._mend_missing(node, at)
            )

    def require_finite(self, name: str, values: np.ndarray) -> None:
        if (at := self._first(~np.isfinite(values))) is not None:
            raise DataError(
                f"covariate {name!r} is {values[at]} for {self._describe(at)}, not a finite "
                "number; change the formula or the data"
            )

    def series(self, node: Node) -> pd.Series:
        """An expression's values, as labels where it is a column of labels."""
        if node.kind in ("C", "I"):
            return self.series(node.args[0])
        if node.kind != "column":
            return pd.Series(self.numbers(node), name=node.text)
        if node not in self._columns:
            self._columns[node] = self._read(node)
        return self._columns[node]

    def labels(self, node: Node) -> tuple[np.ndarray, pd.Index]:
        """An expression's distinct values in order, and each row's position among them."""
        codes, labels = factorize(self.series(node), any_categorical=True)
        while node.kind in ("C", "I"):
            node = node.args[0]
        self._require(node, codes < 0)
        return codes, labels

    def positions(self, node: Node, levels: Sequence[Label]) -> np.ndarray:
        """The position in ``levels`` of each row's label, as floats."""
        codes, labels = self.labels(node)
        positions = np.append(match_levels(labels, levels), -1)[codes]
        if (at := self._first(positions < 0)) is not None:
            raise DataError(
                f"covariate {node.text!r} has the level {show(as_levels([labels[codes[at]]])[0])} "
                f"for {self._describe(at)}, which is not among the fitted levels "
                f"({show_all(levels)}); recode it, or fit to data that has it"
            )
        return np.where(positions < 0, np.nan, positions)

    def numbers(self, node: Node) -> np.ndarray:
        """An expression's values: float64 (row,), or (row, column) for a basis."""
        with np.errstate(all="ignore"):
            values = self._compute(node)
        if values.ndim == 1:
            self.require_finite(node.text, values)
        return values

    def _compute(self, node: Node) -> np.ndarray:
        if node.kind == "number":
            return np.full(len(self.weights), float(node.options["value"]))
        if node.kind == "column":
            series = self.series(node)
            values, other = as_numbers(series)
            if (at := self._first(other)) is not None:
                raise DataError(
                    f"covariate {node.text!r} must be a number, and is {show(series.iloc[at])} "
                    f"for {self._describe(at)}; convert the column to numbers"
                )
            self._require(node, np.isnan(values))
            return values
        if node.kind == "among":
            codes, labels = self.labels(node.args[0])
            found = (match_levels(labels, node.options["labels"]) >= 0) != node.options["negate"]
            return np.append(found, np.nan)[codes]
        args = [self.numbers(arg) for arg in node.args]
        if node.kind in ("I", "offset"):
            return args[0]
        if node.kind in UFUNCS:
            return UFUNCS[node.kind](*args).astype(np.float64, copy=False)
        state = self._states[node.text]
        if "knots" in state and node.options.get("extrapolation", "raise") == "raise":
            low, high = state["knots"][0], state["knots"][-1]
            if (at := self._first((args[0] < low) | (args[0] > high))) is not None:
                raise DataError(
                    f"{node.args[0].text!r} is {args[0][at]:g} for {self._describe(at)}, outside "
                    f"the bounds {low:g} to {high:g} of {node.text}; give it lower_bound and "
                    "upper_bound, or extrapolation='extend'"
                )
        return apply_state(node, args[0], state)


class PanelSource(Source):
    """Some cells of a panel."""

    def __init__(self, panel: Panel, cells: np.ndarray, states: Mapping[str, State]) -> None:
        grid = panel.grid
        unweighted = not is_weighted(panel)
        super().__init__(
            np.ones(len(cells)) if unweighted else grid.weights[grid.subject_of(cells)], states
        )
        self._panel, self._cells = panel, cells

    def _read(self, node: Node) -> pd.Series:
        name, lag = node.options["name"], node.options["lag"]
        return self._panel.column(name, self._cells, lag=lag, carry=self._panel.fill == "carry")

    def _describe(self, at: int) -> str:
        return self._panel.describe_cell(self._cells[at])

    def _mend_missing(self, node: Node, at: int) -> str:
        grid, cell, lag = self._panel.grid, self._cells[at], node.options["lag"]
        start = grid.offsets[grid.subject_of(cell)]
        carried = self._panel.fill == "carry"
        if cell - lag < start:
            return "the subject has no occasion that early"
        if (grid.row[start : cell - lag + 1] < 0).all() and (lag or not carried):
            carry = "" if lag else ', or fill="carry" to use its first known value'
            return f'the subject enters late, so give the panel align="entry"{carry}'
        own = np.arange(start, cell - lag + 1 if lag else grid.offsets[grid.subject_of(cell) + 1])
        if carried or self._panel.column(node.options["name"], own).isna().all():
            return (
                "the subject has no value to carry, so fill it in or remove the subject; or impute "
                "it several times, fit each panel and combine the fits with pool"
            )
        return 'fill it in, or give the panel fill="carry" to use the last known value'


class FrameSource(Source):
    """The rows of a frame of chosen values, in which ``lag(y)`` is a column's name."""

    def __init__(self, frame: pd.DataFrame, states: Mapping[str, State]) -> None:
        super().__init__(np.ones(len(frame)), states)
        self._frame = frame

    def _read(self, node: Node) -> pd.Series:
        return self._frame[find_column(self._frame.columns, node.text)]

    def _describe(self, at: int) -> str:
        return f"row {at + 1}"
