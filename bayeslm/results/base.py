"""What a `Fit` and a `Posterior` share."""

from __future__ import annotations

import os
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslm import display
from bayeslm.arrays import Floats
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError, noting, warn
from bayeslm.model.bound import Bound, read_other
from bayeslm.model.description import LatentMarkov
from bayeslm.model.reading import Reading
from bayeslm.model.report import report
from bayeslm.model.structure import Structure
from bayeslm.parallel import seeds, whole_number
from bayeslm.parts.priors import Prior
from bayeslm.results import doubts, forecasting, implied
from bayeslm.results.cells import Cells
from bayeslm.results.decoding import Decoder, labelled, probability_columns
from bayeslm.results.encoding import with_encoding

if TYPE_CHECKING:
    import xarray as xr

#: Posterior draws behind an average, and behind the search for the most probable path.
AVERAGED_DRAWS = 200
_PATH_DRAWS = 50


class Result:
    """A model with estimates.

    Attributes
    ----------
    model : LatentMarkov
    panel : Panel or None
        The fitted panel; None if the result was saved without its data.
    method : str
        ``"ml"``, ``"map"`` or ``"posterior"``.
    n_params : int
        The number of free parameters.
    n_subjects : float
        The total weight of the subjects with at least one response.
    warnings : list of str
        The doubts that were raised about this result.
    """

    def __init__(
        self, structure: Structure, panel: Panel | None, method: str, n_subjects: float
    ) -> None:
        self._structure = structure
        self.model: LatentMarkov = structure.model
        self.panel, self.method, self.n_params = panel, method, structure.size
        self.n_subjects = int(n_subjects) if float(n_subjects).is_integer() else n_subjects
        self.warnings: list[str] = []

    def _warn(self, message: str) -> None:
        self.warnings.append(message)
        warn(message)

    def _thetas(self, most: int) -> Floats:
        """Up to ``most`` parameter vectors that stand for the result, in rows."""
        raise NotImplementedError

    def _estimates(
        self, quantities: implied.Quantities, level: float, probability: bool, errors: str
    ) -> pd.DataFrame:
        """The labels with the columns estimate, lower and upper."""
        raise NotImplementedError

    def _headline(self) -> list[str]:
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    def _fitted_panel(self) -> Panel:
        if self.panel is None:
            raise DataError(
                "this result was saved without its data; give it the panel: load(path, panel)"
            )
        return self.panel

    def _read(self, panel: Panel | None, weighted: bool = True) -> tuple[Structure, Reading]:
        if panel is None or panel is self.panel:
            # The fit has raised, and kept, whatever there is to say about its own panel.
            with noting(silent=True):
                return read_other(self._structure, self._fitted_panel(), weighted)
        return read_other(self._structure, panel, weighted)

    def _responses(self, panel: Panel | None, weighted: bool = True) -> tuple[Structure, Reading]:
        """`_read`, for results that depend on the panel's responses."""
        structure, reading = self._read(panel, weighted)
        if panel is not None and panel is not self.panel:
            doubts.unseen(self, reading)
        return structure, reading

    @property
    def _uses_priors(self) -> bool:
        return True

    @cached_property
    def _bound(self) -> Bound:
        return Bound(*self._read(None))

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._structure)

    def _report(self, thetas: Floats) -> Floats:
        """All the reported cells, as (row, cell)."""
        averaged = any(table.terms for table in self._structure.tables)
        return self._cells.flatten(
            report(self._structure, thetas, self._bound if averaged else None)
        )

    @cached_property
    def _values(self) -> Floats:
        """The estimate of each cell."""
        raise NotImplementedError

    @cached_property
    def params(self) -> xr.Dataset:
        """The estimates, labelled; for a posterior, the means."""
        return with_encoding(self._cells.dataset(self._values.copy()), self._structure.schema)

    @property
    def priors(self) -> dict[str, Prior]:
        """Each parameter's prior. Maximum likelihood uses none of them."""
        return {p.name: p.prior for p in self._structure.parameters if p.size}

    def _decoder(self, panel: Panel | None) -> Decoder:
        structure, reading = self._responses(panel, weighted=False)
        return Decoder(structure, reading.to_last_row())

    def decode(self, panel: Panel | None = None, method: str = "viterbi") -> pd.DataFrame:
        """Each subject's state at each occasion, up to its last row.

        Parameters
        ----------
        panel
            The fitted panel by default, or new subjects.
        method
            ``"viterbi"``: the most probable whole path, with any classes summed out. ``"local"``:
            the most probable state at each occasion.

        Returns
        -------
        pandas.DataFrame
            The panel's id and time, ``state``, and each state's probability given all the
            responses, ``p_1`` to ``p_k``. A posterior averages over its draws.
        """
        if method not in ("viterbi", "local"):
            raise ModelError(f'method must be "viterbi" or "local", not {method!r}')
        decoder = self._decoder(panel)
        local = decoder.local(self._thetas(AVERAGED_DRAWS))
        state = local.argmax(1) if method == "local" else decoder.viterbi(self._thetas(_PATH_DRAWS))
        return decoder.frame({"state": state + 1, **probability_columns(local)})

    def sample_paths(
        self, draws: int = 100, panel: Panel | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """Whole paths, drawn given the responses: columns id, time, ``draw`` and ``state``.

        A posterior uses another of its draws for each, so that they hold its uncertainty too.
        """
        decoder, thetas = self._decoder(panel), self._thetas(whole_number("draws", draws, 1))
        rng = np.random.default_rng(seeds(seed, 1))
        states = [decoder.sampled(thetas[draw % len(thetas)], rng) + 1 for draw in range(draws)]
        columns = {
            "draw": np.repeat(np.arange(draws), len(decoder.cells)),
            "state": np.concatenate(states),
        }
        return decoder.frame(columns, np.tile(decoder.cells, draws))

    def classify(self, panel: Panel | None = None) -> pd.DataFrame:
        """Each cluster's most probable ``class``, and its probabilities ``p_1`` to ``p_m``.

        Without a cluster column there is a row for each subject, and with changing classes one
        for each occasion.
        """
        if self.model.clusters is None:
            raise ModelError("the model has no classes; add clusters=Clusters(...), or use decode")
        decoder = self._decoder(panel)
        source, subjects, paths = (
            decoder.reading.panel,
            decoder.reading.subjects,
            decoder.structure.paths,
        )
        shares, name, ids = (
            decoder.classes(self._thetas(AVERAGED_DRAWS)),
            source.id,
            source.ids[subjects],
        )
        if source.cluster is not None:
            assert source.grid.cluster is not None and source.grid.cluster_ids is not None
            clusters, example = np.unique(source.grid.cluster[subjects], return_index=True)
            shares, name, ids = shares[example], source.cluster, source.grid.cluster_ids[clusters]
        keys = {name: ids}
        if self.model.clusters.dynamic:
            times = source.times[decoder.structure.schema.first :]
            paths = paths[:, : len(times)]
            keys = {
                name: ids.repeat(len(times)),
                source.time: times[np.tile(np.arange(len(times)), len(ids))],
            }
        m = self.model.clusters.classes
        shares = np.tensordot(shares, np.eye(m)[paths], axes=1).reshape(-1, m)
        return labelled(keys, {"class": shares.argmax(1) + 1, **probability_columns(shares)})

    def forecast(
        self,
        steps: int = 1,
        panel: Panel | None = None,
        future: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The states and responses of the ``steps`` occasions after each subject's last row.

        Parameters that vary by time keep their last values.

        Parameters
        ----------
        steps
            How many occasions to look ahead.
        panel
            The fitted panel by default, or new subjects.
        future
            A frame with the id and time columns and the future values of the covariates that
            change within subjects. Constant covariates carry over by themselves.
        seed
            For models in which a response is also a covariate, whose futures are simulated.

        Returns
        -------
        pandas.DataFrame
            Id, time, ``step``, the most probable ``state``, ``p_1`` to ``p_k``, and for each item
            the probabilities ``<item>_<level>``, or its mean. A name that is taken gets
            ``response_`` in front.
        """
        structure, reading = self._responses(panel, weighted=False)
        rng = np.random.default_rng(seeds(seed, 1))
        steps = whole_number("steps", steps, 1)
        return forecasting.forecast(
            structure, reading, self._thetas(AVERAGED_DRAWS), steps, future, rng
        )

    def score(self, panel: Panel | None = None) -> float:
        """A panel's total log-likelihood.

        For a posterior, each subject's (or cluster's) likelihood is averaged over the draws first.
        """
        structure, reading = self._responses(panel)
        if not len(reading.subjects):
            raise DataError("no subject in this panel has a response to score")
        bound, thetas = Bound(structure, reading), self._thetas(5 * AVERAGED_DRAWS)
        total = np.full(len(bound.unit_weights), -np.inf)
        for theta in thetas:
            total = np.logaddexp(total, bound.unit_loglik(theta))
        return float(bound.unit_weights @ (total - np.log(len(thetas))))

    def state_shares(
        self, level: float = 0.95, panel: Panel | None = None, *, errors: str = "observed"
    ) -> pd.DataFrame:
        """The share that the model puts in each state at each time, with an interval.

        It is averaged over the covariates of the subjects whose rows reach that time. Under
        `Dropout` it is the share if nobody left: everybody counts up to the last time, with their
        last known covariates. Where lagged responses drive the transitions, it comes from 20,000
        simulated subjects. ``errors`` is as in `Fit.standard_errors`.
        """
        structure, reading = self._read(panel)
        middle = self._thetas(AVERAGED_DRAWS).mean(axis=0)
        shares = implied.state_shares(structure, reading, middle)
        return self._estimates(shares, level, True, errors)

    def probabilities_at(
        self,
        covariates: Any = None,
        of: str = "transition",
        level: float = 0.95,
        *,
        errors: str = "observed",
    ) -> pd.DataFrame:
        """Transition (or other) probabilities at chosen covariate values, with intervals.

        Parameters
        ----------
        covariates
            A frame with one setting in each row, or a dictionary of values to cross, such as
            ``{"age": [30, 60], "sex": "f"}``. Covariates left out are held at their mean, and
            factors at their most common level. A lag is named as in the formula: ``"lag(y)"``.
        of
            ``"transition"``, ``"initial"``, ``"cluster"`` or ``"response_<item>"``.
        level
            The intervals' coverage.
        errors
            As in `Fit.standard_errors`.
        """
        quantities, probability = implied.probabilities_at(
            self._structure, of, covariates, cache(lambda: self._read(None)[1])
        )
        return self._estimates(quantities, level, probability, errors)

    @cached_property
    def entropy(self) -> float:
        """How sharply occasions are classified: 1 for certainty, 0 for even chances."""
        if self.model.states == 1:
            return 1.0
        decoder = Decoder(*self._read(None))
        p, grid = decoder.local(self._thetas(AVERAGED_DRAWS)), decoder.reading.panel.grid
        each = -(p * np.log(np.maximum(p, 1e-300))).sum(axis=1) / np.log(self.model.states)
        return float(1 - np.average(each, weights=grid.weights[grid.subject_of(decoder.cells)]))

    def save(
        self, path: str | os.PathLike[str], data: bool = True, overwrite: bool = False
    ) -> None:
        """Write one netCDF file, which `load` reads.

        Parameters
        ----------
        path
            The file. A failure on the way leaves any earlier one whole.
        data
            Keep the panel's columns that the model uses. Without them the file holds nothing
            about any one subject.
        overwrite
            Replace a file that is not a saved result. Earlier results are always replaced.
        """
        from bayeslm.results.storage import save

        save(self, path, data, overwrite)

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def _lines(self) -> list[str]:
        return [*self._headline(), *(f"Warning: {message}" for message in self.warnings)]

    def __repr__(self) -> str:
        table = self._shown()
        return display.as_text(self._lines(), table)

    def _repr_html_(self) -> str:
        table = self._shown()
        return display.as_html(self._lines(), table)


def describe(model: LatentMarkov, n_subjects: float, n_params: int) -> str:
    classes = f", {model.clusters.classes} classes" if model.clusters else ""
    states = f"{model.states} state{'s' * (model.states > 1)}"
    return f"{states}{classes}, {n_subjects:,.10g} subjects, {n_params} parameters"
