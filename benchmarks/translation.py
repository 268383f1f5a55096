"""A case as the peers take it, and parameters from bayeslm's form to theirs and back."""

from __future__ import annotations

import numpy as np
import pandas as pd
from formulaic import model_matrix

from bayeslm.likelihood.binding import bind
from benchmarks.cases import CASES
from benchmarks.harness import Settings
from benchmarks.peers.problem import Array, Design, Problem, Values


class Translation:
    """For `cases.categorical` models on balanced panels with no missing values."""

    def __init__(self, name: str, settings: Settings) -> None:
        case = CASES[name]
        frame = case.frame(settings).sort_values(["id", "time"])
        self.model, self.panel = case.model, case.panel(frame)
        self.bound = bind(self.model, self.panel)
        self.structure = self.bound.structure
        k = self.model.states
        #: The cells that have slopes: all but state 1, and all but staying.
        self.sloped = {"initial": np.arange(k) > 0, "transition": ~np.eye(k, dtype=bool)}
        self.terms = self.structure.schema.terms
        self.problem = self._problem(frame)

    def _problem(self, frame: pd.DataFrame) -> Problem:
        items = list(self.model.measurement[0].items)
        shape = (frame["id"].nunique(), frame["time"].nunique(), -1)
        columns = [np.unique(frame[item], return_inverse=True)[1] for item in items]
        if self.terms:
            columns += list(np.asarray(model_matrix(self.model.initial.formula, frame)).T[1:])
        subjects = np.column_stack(columns).reshape(shape)
        distinct, weights = np.unique(subjects, axis=0, return_counts=True)
        assert len(distinct) == len(self.bound.unit_weights), "the distinct sequences differ"
        by_time = distinct.swapaxes(0, 1)
        responses = {
            f"response_{item}": np.ascontiguousarray(by_time[..., j], dtype=int)
            for j, item in enumerate(items)
        }
        x = by_time[..., len(items) :]
        designs = {
            part: self._design(part, x[0] if part == "initial" else x[1:]) for part in self.terms
        }
        priors, dirichlet, normal = self.model.priors_for(self.panel), {}, {}
        for p in self.structure.parameters:
            arguments = priors[p.name].arguments
            if p.name.endswith("_coef"):
                part = p.name.removesuffix("_coef")
                sigma = np.broadcast_to(np.array(arguments["sigma"]), p.start.shape)
                normal[f"{part}_slopes"] = self._standardised(part, sigma)
            else:
                alpha = np.array(arguments["alpha"])
                dirichlet[p.name.removesuffix("_baseline")] = alpha * np.ones(p.start.shape)
        return Problem(responses, weights.astype(float), designs, dirichlet, normal)

    def _design(self, part: str, x: Array) -> Design:
        terms, sloped = self.terms[part], self.sloped[part].ravel()
        rows = (x.reshape(-1, x.shape[-1]) - terms.mean) / terms.sd
        distinct, index = np.unique(rows, axis=0, return_inverse=True)
        placement = np.eye(len(sloped))[sloped]
        # bayeslm computes a repeated row once, so the peers do too.
        if 2 * len(distinct) < len(rows):
            return Design(distinct, index.reshape(x.shape[:-1]), placement)
        return Design(rows, None, placement)

    def _standardised(self, part: str, coef: Array) -> Array:
        return coef[:, self.sloped[part]] * self.terms[part].sd[:, None]

    def to_peer(self, theta: Array) -> Values:
        ours = self.structure.values(theta)
        values = {name: ours[self._ours(name)] for name in self.problem.dirichlet}
        for part in self.terms:
            values[f"{part}_slopes"] = self._standardised(part, ours[f"{part}_coef"])
        return values

    def from_peer(self, values: Values) -> Array:
        ours = {self._ours(name): values[name] for name in self.problem.dirichlet}
        for part, terms in self.terms.items():
            coef = ours[f"{part}_coef"] = np.zeros((len(terms.sd), *self.sloped[part].shape))
            coef[:, self.sloped[part]] = values[f"{part}_slopes"] / terms.sd[:, None]
        return self.structure.theta(ours)

    def _ours(self, name: str) -> str:
        return f"{name}_baseline" if name in self.terms else name
