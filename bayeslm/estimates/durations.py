"""What rates imply over time: P(t), sojourns, the time spent in each state, and survival."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.arrays import Bools, Floats
from bayeslm.data.clock import Dial, on_clock, read_clock
from bayeslm.errors import DataError, ModelError
from bayeslm.estimates.base import Estimate
from bayeslm.estimates.derived import Limits
from bayeslm.estimates.settings import at_settings
from bayeslm.hints import Covariates, ErrorKind, Label, Over
from bayeslm.kernel.exponential import exponential, integral
from bayeslm.model.intervals import by_period, chained
from bayeslm.model.structure import Structure
from bayeslm.parts.base import Timing, Variable

_MOVES = ("from_state", "to_state")


def timing_of(structure: Structure, what: str) -> Timing:
    if structure.timing is None:
        raise ModelError(
            f"{what} needs a chain in continuous time, and this one goes by steps; fit the model "
            "with transition=Rates(...)"
        )
    return structure.timing


def absorbing(structure: Structure) -> Bools:
    """The states that nobody ever leaves, in any class, period or group."""
    moves = structure.possible_rates
    return moves.reshape(-1, *moves.shape[-2:]).sum(axis=(0, 2)) == 0


def lengths_of(name: str, given: ArrayLike, dial: Dial) -> Floats:
    """Spans of time in the panel's unit. Where that is years, they may be durations."""
    listed = pd.Series([given] if np.ndim(given) == 0 else given, name=name)  # type: ignore[arg-type]
    found, (kind, _) = read_clock(listed)
    if kind == "durations" and not dial.in_years:
        raise DataError(f"{name} must be a number, in the unit of the panel's times")
    if kind == "dates" or not len(found) or not ((found >= 0) & np.isfinite(found)).all():
        raise DataError(f"{name} must be finite spans of time, zero or more, not {given!r}")
    return found


@dataclass
class Durations:
    """The figures of one result at some ``covariates``, with intervals."""

    estimate: Estimate
    covariates: Covariates | None
    level: float
    errors: ErrorKind
    effects: Over
    #: The time at which spans begin. Without it, each period's rates are taken to last.
    since: Label = None
    #: Keep to the means of the design's columns, as ``params`` does.
    at_means: bool = False

    def _table(
        self,
        figure: Callable[[Floats], Floats],
        dims: tuple[str, ...],
        limits: Callable[[pd.DataFrame], Limits],
        coords: dict[str, pd.Index],
        void: str = "transition",
    ) -> pd.DataFrame:
        """``figure`` takes rates as (..., period, from, to), and gives (..., period, dims...).

        From a time ``since``, its axis of periods has length 1.
        """
        structure = self.estimate.structure
        table, k = structure.tables[structure.moves], structure.model.states
        sizes = table.groups[0], table.n_by, table.n_periods
        periods = table.n_periods > 1 and self.since is None
        lead = [table.by, "cluster_class" if sizes[0] > 1 else None, "period" if periods else None]

        def shown(profile: Floats) -> Variable:
            values = figure(np.swapaxes(profile.reshape(-1, *sizes, k, k), 1, 2))
            at = (slice(None) if name else 0 for name in lead)
            return Variable((*filter(None, lead), *dims), values[(slice(None), *at)])

        lost = structure.void.get(void, np.zeros((k, k), dtype=bool)).any(axis=-1)
        lost = np.broadcast_to(lost, structure.possible_rates.shape[:-1])
        lost = lost.any(axis=-2) if table.n_periods > 1 and not periods else lost
        rows = [k if dim in ("from_state", "state") else 1 for dim in dims]
        lost = lost.reshape(*lost.shape[:-1], *rows)
        observations = None if self.at_means else cache(lambda: self.estimate.read()[1])
        quantities = at_settings(
            structure,
            structure.moves,
            shown,
            lost,
            coords,
            self.covariates,
            observations,
            self.effects,
        )
        return self.estimate.intervals(quantities, self.level, limits(quantities[0]), self.errors)

    def _spans(self, name: str, given: ArrayLike) -> tuple[dict[str, pd.Index], Floats]:
        """The axis of some spans, and their lengths as (span, period)."""
        structure = self.estimate.structure
        timing, dial = timing_of(structure, name), structure.schema.dial
        lengths = lengths_of(name, given, dial)
        if self.since is None:
            return {name: pd.Index(lengths)}, lengths[:, None]
        if np.ndim(self.since):  # type: ignore[arg-type]
            raise DataError(f"since must be one time, not {self.since!r}")
        edges = timing.edges - on_clock("since", self.since, dial)
        return {name: pd.Index(lengths)}, by_period(edges, 0 * lengths, lengths)

    def _pieces(self, rates: Floats) -> Floats:
        """As (..., reported period, span, period on the way, from, to)."""
        return (
            rates[..., None, None, :, :] if self.since is None else rates[..., None, None, :, :, :]
        )

    def rates(self) -> pd.DataFrame:
        def limits(labels: pd.DataFrame) -> Limits:
            stays = (labels["from_state"] == labels["to_state"]).to_numpy()
            return Limits(np.where(stays, -np.inf, 0.0), np.where(stays, 0.0, np.inf))

        timing_of(self.estimate.structure, 'of="rate"')
        return self._table(lambda rates: rates, _MOVES, limits, {}, "rate")

    def probabilities(self, elapsed: ArrayLike | None) -> pd.DataFrame:
        axis, spent = self._spans("elapsed", 1.0 if elapsed is None else elapsed)

        def figure(rates: Floats) -> Floats:
            return np.minimum(chained(self._pieces(rates), spent), 1)

        table = self._table(figure, (*axis, *_MOVES), lambda _: Limits(0.0, 1.0), axis)
        return table.drop(columns="elapsed") if elapsed is None else table

    def survival(self, elapsed: ArrayLike) -> pd.DataFrame:
        structure = self.estimate.structure
        exact, (axis, spent) = (
            timing_of(structure, "survival").exact,
            self._spans("elapsed", elapsed),
        )
        ended = exact if exact.any() else absorbing(structure)
        if not ended.any():
            raise ModelError("no state is absorbing, so everybody survives; use probabilities_at")

        def figure(rates: Floats) -> Floats:
            return np.minimum(chained(self._pieces(rates), spent) @ ~ended, 1)

        table = self._table(figure, (*axis, "from_state"), lambda _: Limits(0.0, 1.0), axis)
        return table[~ended[table["from_state"] - 1]].reset_index(drop=True)

    def time_in_states(self, horizon: ArrayLike) -> pd.DataFrame:
        timing_of(self.estimate.structure, "time_in_states")
        axis, spent = self._spans("horizon", horizon)

        def figure(rates: Floats) -> Floats:
            pieces = np.moveaxis(self._pieces(rates), -3, 0)
            total = np.zeros(rates.shape[-2:])
            for own, lengths in zip(pieces[::-1], spent.T[::-1], strict=True):
                total = integral(own, lengths) + exponential(own, lengths) @ total
            return np.minimum(total, spent.sum(axis=1)[:, None, None])

        def limits(labels: pd.DataFrame) -> Limits:
            return Limits(0.0, labels["horizon"].to_numpy())

        return self._table(figure, (*axis, *_MOVES), limits, axis)

    def sojourn(self) -> pd.DataFrame:
        timing_of(self.estimate.structure, "sojourn")

        def figure(rates: Floats) -> Floats:
            leaving = -np.diagonal(rates, axis1=-2, axis2=-1)
            return np.divide(1, leaving, out=np.zeros_like(leaving), where=leaving != 0)

        table = self._table(figure, ("state",), lambda _: Limits(0.0, np.inf), {}, "rate")
        table.loc[table["estimate"] == 0, ["estimate", "lower", "upper"]] = np.inf
        return table[~absorbing(self.estimate.structure)[table["state"] - 1]].reset_index(drop=True)
