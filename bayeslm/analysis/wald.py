"""The Wald test of a term."""

from __future__ import annotations

import re

import numpy as np

from bayeslm.analysis.hypotheses import HypothesisTest, wald
from bayeslm.arrays import Bools, Floats
from bayeslm.errors import DataError, ModelError, suggest, warn
from bayeslm.estimates.maximum import Maximum
from bayeslm.hints import ErrorKind
from bayeslm.model.structure import Structure
from bayeslm.parameters import Real
from bayeslm.results.fit import Fit, likelihood_maximum


def wald_test(
    fit: Fit, term: str, of: str | None = None, errors: ErrorKind = "observed"
) -> HypothesisTest:
    """The Wald test that all the coefficients of a term are zero.

    Parameters
    ----------
    fit
        A result of `fit_ml`.
    term
        As in the formula. A factor or a spline is tested with all its columns.
    of
        ``"initial"``, ``"transition"``, ``"cluster"`` or ``"response_<item>"``. By default, every
        part that has the term.
    errors
        ``"observed"`` or ``"sandwich"``, as in `Fit.standard_errors`.
    """
    maximum = likelihood_maximum(
        fit, "a Wald test needs a result of fit_ml; otherwise, read the intervals"
    )
    contrasts, values, tested = _contrasts(maximum, term, of)
    uncertainty = maximum.covariance(errors)
    unknown = np.isnan(uncertainty.errors(lambda thetas: thetas @ contrasts.T, False).se).any()
    if unknown or any(
        (where & tested[name]).any() for name, where in maximum.runaway.items() if name in tested
    ):
        raise ModelError(
            f"a coefficient of {term!r} is infinite or not identified, so it has no Wald test; "
            "use lr_test"
        )
    if maximum.surveyed and maximum.n_clusters <= len(contrasts):
        raise DataError(
            f"the design has {maximum.n_clusters - 1} degrees of freedom, too few to test "
            f"{len(contrasts)} coefficients at once; test fewer, or use lr_test"
        )
    if errors == "sandwich" and maximum.n_clusters <= len(contrasts):
        raise DataError(
            f"sandwich errors from {maximum.n_clusters} clusters cannot test {len(contrasts)} "
            'coefficients at once; use errors="observed"'
        )
    return wald(values, contrasts @ uncertainty.regular, uncertainty.covariance, maximum.imputed)


def _coefficients(structure: Structure, term: str, of: str | None) -> dict[str, Bools]:
    """Where the term is, in each array of slopes that has it."""
    known, cells = [], {}
    for p in structure.parameters:
        parts: tuple[str, ...] = (p.name.removesuffix("_coef"), p.name.removesuffix("_state_coef"))
        parts += ("transition",) * (p.name == "rate_coef")
        if not (isinstance(p, Real) and p.name.endswith("_coef") and of in (None, *parts)):
            continue
        terms = structure.schema.terms[p.dims[p.term_axis].removesuffix("_term")].estimated
        known += [":".join(factors) for factors in terms.factors]
        matches = np.array(
            [_plain(term) in _spellings(*x) for x in zip(terms.names, terms.factors, strict=True)]
        )
        if matches.any():
            after = [1] * (p.free.ndim - 1 - p.term_axis)
            cells[p.name] = np.broadcast_to(matches.reshape(-1, *after), p.free.shape)
    if not cells:
        where = "the model" if of is None else repr(of)
        listed = f" Its terms are: {', '.join(dict.fromkeys(known)) or 'none'}."
        raise ModelError(f"{where} has no term {term!r}.{suggest(term, known) or listed}")
    return cells


def _contrasts(
    maximum: Maximum, term: str, of: str | None
) -> tuple[Floats, Floats, dict[str, Bools]]:
    """Orthonormal rows along which the term's coefficients change, their distance from the null,
    and those cells. Fixed coefficients are not tested, and equal ones count once.
    """
    structure, fixed = maximum.structure, maximum.cells.variables(maximum.cells.fixed)
    every, estimates = _coefficients(structure, term, of), maximum.cells.variables(maximum.values)
    cells = {name: own & ~fixed[name].values for name, own in every.items()}
    if any(estimates[name].values[own & ~cells[name]].any() for name, own in every.items()):
        warn(f"some coefficients of {term!r} are fixed away from zero; the test is of the others")
    if not any(own.any() for own in cells.values()):
        raise ModelError(f"the model fixes every coefficient of {term!r}, so there is no test")
    steps = 1e-3 * np.vstack([np.zeros(structure.size), np.eye(structure.size)])
    found = structure.free_parameters(maximum.theta + steps)
    values = np.hstack([found[name].values[:, own] for name, own in cells.items()])
    slopes = np.nan_to_num((values[1:] - values[0]).T / 1e-3)
    lengths = np.linalg.norm(slopes, axis=1)
    mixes, sizes, rows = np.linalg.svd(slopes / lengths[:, None], full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    return rows[kept], (values[0] / lengths) @ mixes[:, kept] / sizes[kept], cells


def _plain(text: str) -> str:
    return re.sub(r"\s", "", text)


def _spellings(column: str, factors: list[str]) -> set[str]:
    """A column's name, its term's, and that without C()."""
    bare = [re.sub(r"^C\(([^(),]*).*", r"\1", factor) for factor in factors]
    return {_plain(text) for text in (column, ":".join(factors), ":".join(bare))}
