"""`Terms`: a formula together with the levels and scaling that it learned from a panel."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.arrays import Ints
from bayeslm.data.frames import to_pandas
from bayeslm.data.labels import (
    as_levels,
    factorize,
    from_json,
    match_levels,
    show,
    show_all,
    to_json,
)
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, one_line, warn
from bayeslm.files.layout import is_number
from bayeslm.formulas.columns import Column, Moments, lay_out, untangle
from bayeslm.formulas.groups import split_groups
from bayeslm.formulas.parse import check_formula, parse_formula
from bayeslm.formulas.syntax import FORMULA_LIMITS, Node
from bayeslm.formulas.transforms import STATEFUL, State, learn_state, state_shape
from bayeslm.formulas.values import FrameSource, PanelSource, Source
from bayeslm.hints import Frame, Label
from bayeslm.plain import Plain

MAX_MATRIX_ENTRIES = 500_000_000
_BLOCK_ENTRIES = 1 << 19
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def _blocks(
    panel: Panel, cells: np.ndarray, states: Mapping[str, State], width: int = 1
) -> Iterator[tuple[slice, Source]]:
    size = max(_BLOCK_ENTRIES // max(width, 4), 4096)
    for start in range(0, len(cells), size):
        block = slice(start, start + size)
        yield block, PanelSource(panel, cells[block], states)


def _factors(text: str) -> list[Node]:
    return list(dict.fromkeys(factor for term in parse_formula(text) for factor in term))


def _stateful(text: str) -> list[Node]:
    nodes = (node for factor in _factors(text) for node in factor.walk())
    return list(dict.fromkeys(node for node in nodes if node.kind in STATEFUL))


def _is_categorical(factor: Node, panel: Panel) -> bool:
    if factor.kind != "column":
        return factor.kind == "C"
    name = factor.options["name"]
    dtype = panel.column(name, []).dtype
    if dtype.kind in "mM":
        raise DataError(
            f"covariate {name!r} holds dates or durations; convert it to numbers, or write "
            f"C({name}) for one effect each"
        )
    if pd.api.types.is_object_dtype(dtype):
        return pd.api.types.infer_dtype(panel.column(name).dropna()) not in _NUMBERS
    return dtype.kind not in "iufb"


def _learn_levels(factor: Node, sources: Iterator[tuple[slice, Source]]) -> list[Label]:
    """The levels of a factor, with the reference first."""
    levels: Sequence[Label] | None = factor.options.get("levels")
    if levels is None:
        seen = None
        for _, source in sources:
            source.labels(factor)
            seen = pd.concat([seen, source.series(factor)[source.counts].drop_duplicates()])
            seen = seen.drop_duplicates()
            if len(seen) > FORMULA_LIMITS["columns"]:
                raise DataError(
                    f"the limit on columns in a formula is {FORMULA_LIMITS['columns']:,}, and "
                    f"{factor.text!r} has more levels than that; merge some, or make it numbers"
                )
        levels = as_levels(factorize(seen, any_categorical=True)[1])
    if len(levels) < 2:
        raise DataError(
            f"covariate {factor.text!r} is constant ({show_all(levels)}) where the model uses it; "
            "remove it from the formula"
        )
    if factor.kind == "column" and any(isinstance(level, str) for level in levels):
        _warn_of_numbers_as_text(factor, levels)
    if "reference" not in factor.options:
        return list(levels)
    at = match_levels([factor.options["reference"]], levels)[0]
    if at < 0:
        raise DataError(
            f"the reference of {factor.text} is not among its levels ({show_all(levels)})"
        )
    return [levels[at], *levels[:at], *levels[at + 1 :]]


def _warn_of_numbers_as_text(factor: Node, levels: Sequence[Label]) -> None:
    words = np.array([not is_number(str(level).strip("%$€£ ")) for level in levels])
    if len(levels) > 5 and words.mean() < 0.25:
        cause = f" because of {show(levels[int(words.argmax())])}" if words.any() else ""
        warn(
            f"covariate {factor.text!r} is text{cause}, so each of its {len(levels)} values gets "
            f"its own effect; convert it to numbers (see na_values), or write C({factor.text})"
        )


def _fill(
    out: np.ndarray,
    source: Source,
    columns: Mapping[str, Column],
    levels: Mapping[str, list[Label]],
) -> None:
    """Write the columns into ``out`` (row, column)."""
    values: dict[Node, np.ndarray] = {}
    for j, (name, column) in enumerate(columns.items()):
        product = None
        for factor, at in column:
            known = levels.get(factor.text)
            if factor not in values:
                values[factor] = (
                    source.numbers(factor) if known is None else source.positions(factor, known)
                )
            part = values[factor]
            if known is not None:
                part = np.where(np.isnan(part), np.nan, part == at)
            elif part.ndim == 2:
                part = part[:, at]
            with np.errstate(over="ignore", invalid="ignore"):
                product = part if product is None else product * part
        assert product is not None
        source.require_finite(name, product)
        out[:, j] = product


def _check_entries(text: str, rows: int, width: int) -> None:
    if rows * width > MAX_MATRIX_ENTRIES:
        raise DataError(
            f"the limit on a covariate matrix is {MAX_MATRIX_ENTRIES:,} numbers, and formula "
            f"{one_line(text, 60)!r} needs {rows:,} x {width:,}; use fewer terms"
        )


class Varying(NamedTuple):
    """The intercept, or the slope of a ``term``, as it varies between the groups of a column."""

    column: str
    term: str | None
    #: The term's standard deviation.
    size: float


@dataclass(frozen=True, eq=False)
class Terms:
    """The covariate columns of a formula, fixed by the panel that it was learned on.

    Attributes
    ----------
    text : str
        The formula.
    names : tuple of str
        The columns in the order written, without an intercept. Offsets come last.
    mean, sd : float array (term,)
        Weighted over the cells that it was learned on.
    levels : dict
        The levels of each categorical factor, with the reference first.
    mixes : dict
        For each nearly collinear column, its stand-in; see `untangle`.
    slopes : dict
        For each column of groups, the covariates whose slopes vary between them, if any do.
    """

    text: str
    names: tuple[str, ...]
    mean: np.ndarray = field(repr=False)
    sd: np.ndarray = field(repr=False)
    levels: dict[str, list[Label]] = field(repr=False)
    mixes: dict[int, list[float]] = field(repr=False)
    _states: dict[str, State] = field(repr=False)
    _columns: dict[str, Column] = field(repr=False)
    slopes: dict[str, Terms] = field(default_factory=dict, repr=False)

    @classmethod
    def learn(cls, text: str, panel: Panel, cells: Ints) -> Terms:
        """Learn levels, scaling and knots at the cells where the model needs the formula.

        Raises
        ------
        DataError
            For a covariate that is absent, missing, not finite, constant or collinear.
        """
        cells = np.asarray(cells, dtype=None if len(cells) else np.intp)
        categorical = [factor for factor in _factors(text) if _is_categorical(factor, panel)]
        states: dict[str, State] = {}
        if not any(source.counts.any() for _, source in _blocks(panel, cells, states)):
            raise DataError(
                f"formula {one_line(text, 60)!r} applies at no occasion of this panel; it needs "
                "subjects with more occasions"
            )
        _check_entries(text, len(cells), max((x.width for x in _factors(text)), default=1))
        for node in _stateful(text):
            x, weights = np.empty(len(cells)), np.empty(len(cells))
            for block, source in _blocks(panel, cells, states):
                x[block], weights[block] = source.numbers(node.args[0]), source.weights
            if not weights.all():
                x, weights = x[weights > 0], weights[weights > 0]
            with np.errstate(all="ignore"):
                states[node.text] = learn_state(node, x, weights)
        levels = {f.text: _learn_levels(f, _blocks(panel, cells, states)) for f in categorical}

        columns = lay_out(parse_formula(text), levels)
        _check_entries(text, len(cells), len(columns))
        moments = Moments(len(columns))
        for _, source in _blocks(panel, cells, states, len(columns)):
            values = np.empty((len(source.weights), len(columns)), order="F")
            _fill(values, source, columns, levels)
            values[~source.counts] = 0
            moments.add(values, source.weights)
        mixes = untangle(
            moments.check_rank(list(columns)[: len(columns) - check_formula(text).offsets])
        )
        learned = (moments.mean, moments.sd, levels, mixes, states, columns)
        return cls(text, tuple(columns), *learned, _learn_slopes(text, panel, cells))

    @property
    def varying(self) -> list[Varying]:
        """What the group terms let vary."""
        found = []
        for column, intercept, _ in split_groups(self.text)[1]:
            found += [Varying(column, None, 1.0)] * intercept
            if own := self.slopes.get(column):
                found += [Varying(column, *x) for x in zip(own.names, own.sd, strict=True)]
        return found

    def multipliers(self, size: int, matrix: Callable[[Terms], np.ndarray]) -> np.ndarray:
        """(row, `varying`), given the ``matrix`` of any covariates in so many rows."""
        found = [np.empty((size, 0))]
        for column, intercept, slopes in split_groups(self.text)[1]:
            found += [np.ones((size, 1))] * intercept
            found += [matrix(self.slopes[column])] if slopes else []
        return np.hstack(found)

    def multipliers_at(self, panel: Panel, cells: Ints) -> np.ndarray:
        return self.multipliers(len(cells), lambda own: own.matrix(panel, cells))

    @property
    def estimated(self) -> Terms:
        """The columns whose slopes are estimated: all but the offsets."""
        n = len(self.names) - check_formula(self.text).offsets
        columns = dict(list(self._columns.items())[:n])
        return replace(
            self, names=self.names[:n], mean=self.mean[:n], sd=self.sd[:n], _columns=columns
        )

    @property
    def mixing(self) -> np.ndarray:
        """The standardised columns times this upper triangle are far from collinear."""
        matrix = np.eye(len(self.names))
        for j, mix in self.mixes.items():
            matrix[: j + 1, j] = mix
        return matrix

    @property
    def factors(self) -> list[list[str]]:
        """The factors whose product each column is, as the formula writes them."""
        return [[factor.text for factor, _ in column] for column in self._columns.values()]

    def matrix(self, panel: Panel, cells: ArrayLike) -> np.ndarray:
        """The covariates at some cells of any panel: float64 (cell, term), on the user's scale.

        A subject of weight zero has no say in a fit, so what cannot be computed for it is the mean.
        """
        cells = np.asarray(cells)
        _check_entries(self.text, len(cells), len(self.names))
        out = np.empty((len(cells), len(self.names)))
        for block, source in _blocks(panel, cells, self._states, len(self.names)):
            _fill(out[block], source, self._columns, self.levels)
            if not source.counts.all():
                np.copyto(out[block], self.mean, where=~np.isfinite(out[block]))
        return out

    def matrix_at(self, frame: Frame) -> np.ndarray:
        """The covariates at chosen values: float64 (row, term).

        A lagged value goes in a column named ``"lag(y)"`` or ``"lag(y, 2)"``.
        """
        frame = to_pandas(frame)
        _check_entries(self.text, len(frame), len(self.names))
        out = np.empty((len(frame), len(self.names)))
        _fill(out, FrameSource(frame, self._states), self._columns, self.levels)
        return out

    def to_dict(self) -> dict[str, Plain]:
        """Everything learned, as plain JSON."""
        return {
            "text": self.text,
            "names": list(self.names),
            "mean": self.mean.tolist(),
            "sd": self.sd.tolist(),
            "levels": {factor: to_json(levels) for factor, levels in self.levels.items()},
            "mixes": {str(j): mix for j, mix in self.mixes.items()},
            "states": {
                node: {key: list(numbers) for key, numbers in state.items()}
                for node, state in self._states.items()
            },
            **({"slopes": {x: y.to_dict() for x, y in self.slopes.items()}} if self.slopes else {}),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Plain]) -> Terms:
        """Restore what `to_dict` wrote, checking the formula and its state again."""
        try:
            text = stored["text"]
            levels = {key: from_json(value).tolist() for key, value in stored["levels"].items()}
            for factor in _factors(text):
                if factor.kind != "column" and (factor.kind == "C") != (factor.text in levels):
                    raise ValueError(f"the levels do not fit {factor.text}")
            states = {
                node.text: {
                    key: _stored_numbers(stored["states"][node.text][key], size, key).tolist()
                    for key, size in state_shape(node).items()
                }
                for node in _stateful(text)
            }
            columns = lay_out(parse_formula(text), levels)
            if list(columns) != list(stored["names"]):
                raise ValueError("its columns are not those of its formula")
            mean, sd = (_stored_numbers(stored[key], len(columns), key) for key in ("mean", "sd"))
            mixes = {
                int(j): _stored_numbers(mix, range(len(columns))[int(j)] + 1, "a mix").tolist()
                for j, mix in stored["mixes"].items()
            }
            written = {x.column: x.slopes for x in split_groups(text)[1] if x.slopes}
            if written != {x: y["text"] for x, y in stored.get("slopes", {}).items()}:
                raise ValueError("its group terms are not those of its formula")
            slopes = {column: cls.from_dict(stored["slopes"][column]) for column in written}
        except ModelError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise DataError(f"a stored formula is damaged: {one_line(error)}") from None
        return cls(text, tuple(columns), mean, sd, levels, mixes, states, columns, slopes)


def _learn_slopes(text: str, panel: Panel, cells: Ints) -> dict[str, Terms]:
    found = {}
    for column, intercept, slopes in (term for term in split_groups(text)[1] if term.slopes):
        found[column] = Terms.learn(slopes, panel, cells)
        for factor in () if intercept else found[column].levels:
            raise DataError(
                f"without an intercept, the first level of {factor!r} would get no effect by "
                f"{column!r}; keep the intercept, or use a column of 0 and 1 for each level"
            )
    return found


def _stored_numbers(values: Plain, size: int, key: str) -> np.ndarray:
    numbers = np.array(values, dtype=np.float64)
    if numbers.shape != (size,) or not np.isfinite(numbers).all():
        raise ValueError(f"{key} must be {size} finite numbers")
    if key == "knots" and (np.diff(numbers) < 0).any():
        raise ValueError("knots must rise")
    return numbers
