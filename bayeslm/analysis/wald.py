"""The Wald test of a term."""

from __future__ import annotations

import re

import numpy as np

from bayeslm.analysis.hypotheses import HypothesisTest, chi_squared_test
from bayeslm.arrays import Bools, Floats
from bayeslm.errors import DataError, ModelError, suggest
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
    contrasts, tested = _contrasts(maximum.structure, term, of)
    uncertainty = maximum.covariance(errors)
    unknown = np.isnan(uncertainty.errors(lambda thetas: thetas @ contrasts.T, False).se).any()
    if unknown or any(
        (where & tested[name]).any() for name, where in maximum.runaway.items() if name in tested
    ):
        raise ModelError(
            f"a coefficient of {term!r} is infinite or not identified, so it has no Wald test; "
            "use lr_test"
        )
    if errors == "sandwich" and maximum.n_clusters <= len(contrasts):
        raise DataError(
            f"sandwich errors from {maximum.n_clusters} clusters cannot test {len(contrasts)} "
            'coefficients at once; use errors="observed"'
        )
    slopes, values = contrasts @ uncertainty.regular, contrasts @ maximum.theta
    covariance = slopes @ uncertainty.covariance @ slopes.T
    return chi_squared_test(float(values @ np.linalg.solve(covariance, values)), len(values))


def _contrasts(structure: Structure, term: str, of: str | None) -> tuple[Floats, dict[str, Bools]]:
    """Orthonormal rows that map theta to zero if the term's coefficients are; and those cells."""
    rows, known, cells = [np.empty((0, structure.size))], [], {}
    for p in structure.parameters:
        parts = (p.name.removesuffix("_coef"), p.name.removesuffix("_state_coef"))
        if not (isinstance(p, Real) and p.name.endswith("_coef") and of in (None, *parts)):
            continue
        terms = structure.schema.terms[p.dims[0].removesuffix("_term")]
        known += [":".join(factors) for factors in terms.factors]
        matches = np.array(
            [_plain(term) in _spellings(*x) for x in zip(terms.names, terms.factors, strict=True)]
        )
        cells[p.name] = matches.reshape(-1, *[1] * (p.free.ndim - 1)) & p.free
        own = p.mix(np.eye(p.size))[matches[np.nonzero(p.free)[0]]]
        rows.append(np.zeros((len(own), structure.size)))
        rows[-1][:, structure.slices[p.name]] = own
    if not sum(map(len, rows)):
        where = "the model" if of is None else repr(of)
        listed = f" Its terms are: {', '.join(dict.fromkeys(known)) or 'none'}."
        raise ModelError(f"{where} has no term {term!r}.{suggest(term, known) or listed}")
    return np.linalg.qr(np.vstack(rows).T)[0].T, cells


def _plain(text: str) -> str:
    return re.sub(r"\s", "", text)


def _spellings(column: str, factors: list[str]) -> set[str]:
    """A column's name, its term's, and that without C()."""
    bare = [re.sub(r"^C\(([^(),]*).*", r"\1", factor) for factor in factors]
    return {_plain(text) for text in (column, ":".join(factors), ":".join(bare))}
