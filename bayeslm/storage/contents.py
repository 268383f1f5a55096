"""What a saved file holds of a maximum or of posterior draws, and the way back."""

from __future__ import annotations

import errno
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from bayeslm.arrays import Array
from bayeslm.data import labels
from bayeslm.data.panel import ROLES, SURVEY, Panel
from bayeslm.errors import DataError, ModelError, warn
from bayeslm.estimates.base import AVERAGED_DRAWS, Estimate
from bayeslm.estimates.draws import Draws
from bayeslm.estimates.effects import Predicted
from bayeslm.estimates.evidence import Evidence
from bayeslm.estimates.maximum import Maximum, Search
from bayeslm.estimates.reported import Cells
from bayeslm.estimates.standard_errors import Errors, Imputed, Uncertainty
from bayeslm.likelihood.binding import BoundModel, read_other
from bayeslm.likelihood.report import plain_labels
from bayeslm.model.description import formulas_of
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.model.observations import check_panel
from bayeslm.model.structure import Structure
from bayeslm.parts.schema import Schema
from bayeslm.plain import Plain
from bayeslm.storage import columns, netcdf

if TYPE_CHECKING:
    import xarray as xr

Arrays = dict[str, Array]
Header = Mapping[str, Plain]

#: The entropy is worked out for a file without data if that takes about a second or less.
_ENTROPY_COST = 5e8
_DIRECTIONS = ("regular", "flat", "edge")
_DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")


def _layout(cells: Cells) -> dict[str, Plain]:
    """What gives the entries of theta, and of the reported cells, their meaning."""
    return {
        "parameters": [[p.name, int(p.size)] for p in cells.structure.parameters],
        "cells": [[name, list(shape)] for name, (_, shape) in cells.layout.items()],
    }


def _entropy(estimate: Estimate, data: bool) -> float | None:
    """None if it can be had later, or is too slow to get now."""
    if "entropy" not in vars(estimate) and (
        data
        or estimate.panel is None
        or estimate.bound.cost * len(estimate.thetas(AVERAGED_DRAWS)) > _ENTROPY_COST
    ):
        return None
    return estimate.entropy


def _pack_maximum(maximum: Maximum) -> tuple[dict[str, Plain], Arrays]:
    search, predicted = maximum.search, maximum.predicted
    arrays = {
        "theta": search.theta,
        "values": maximum.values,
        "trace": search.trace,
        "tied": maximum.tied,
        **({} if search.finite is None else {"finite": search.finite}),
        **maximum.errors._asdict(),
        **{f"effect_{x}": y for x, y in (predicted._asdict() if predicted else {}).items()},
        **{name: getattr(maximum.uncertainty, name) for name in (*_DIRECTIONS, "covariance")},
    }
    header = {
        "loglik": float(search.loglik),
        "converged": bool(search.converged),
        "penalised": bool(search.penalised),
        "starts": search.starts.to_dict("list"),
        "rank": maximum.rank,
        "bic_size": float(maximum.bic_size),
    }
    if maximum.surveyed or maximum.origin:
        arrays["sandwich"], header["n_clusters"] = maximum.sandwich.covariance, maximum.n_clusters
        header["scaling"] = maximum.scaling
    if maximum.imputed:
        header["imputations"], arrays["between"] = maximum.imputed
    return header, arrays


def _pack_draws(draws: Draws) -> tuple[dict[str, Plain], Arrays]:
    arrays = {
        "theta": draws.theta,
        "draws": draws.draws,
        **{name: draws.diagnostics[name] for name in _DIAGNOSTICS},
        **{f"stat_{name}": values for name, values in draws.stats.items()},
    }
    header: dict[str, Plain] = {"stats": {name: x.dtype.name for name, x in draws.stats.items()}}
    header["modes"] = draws.modes.to_dict("list")
    header["divergences"] = draws.divergences
    if "integral" in vars(draws):
        header["integral"] = [draws.integral.estimate, draws.integral.se]
    if (own := draws.own) is not None:
        arrays |= {f"own{at}": x.to_numpy() for at, x in enumerate(own.data_vars.values())}
        header["own"] = {
            "variables": [[name, x.dims, x.dtype.name] for name, x in own.data_vars.items()],
            "coords": {dim: labels.to_json(index) for dim, index in own.indexes.items()},
        }
    return header, arrays


def _unpack_own(header: Header, arrays: Arrays) -> xr.Dataset:
    import xarray as xr

    variables = {
        name: (dims, arrays[f"own{at}"].astype(dtype))
        for at, (name, dims, dtype) in enumerate(header["variables"])
    }
    coords = {dim: (dim, plain_labels(labels.from_json(x))) for dim, x in header["coords"].items()}
    return xr.Dataset(variables, coords)


def save(estimate: Estimate, target: Path, data: bool, overwrite: bool) -> None:
    """See `Result.save`."""
    if target.is_file() and not overwrite and not netcdf.is_result(target):
        raise FileExistsError(
            errno.EEXIST, "Not a saved result; pass overwrite=True to replace it", str(target)
        )
    if not data and estimate.roles["id"] in estimate.structure.effects.levels:
        raise ModelError(
            "this model has an effect for each subject, which a file without data must not hold; "
            "save it with its data, or share summary() without those rows"
        )
    groups = {"params": estimate.params}
    if isinstance(estimate, Maximum):
        header, arrays = _pack_maximum(estimate)
        groups["se"] = estimate.cells.dataset(estimate.errors.se)
    else:
        assert isinstance(estimate, Draws)
        header, arrays = _pack_draws(estimate)
        groups = estimate.groups(data) | groups
    header |= {
        "method": estimate.method,
        "origin": estimate.origin,
        "model": estimate.model.to_dict(),
        "schema": estimate.structure.schema.to_dict(),
        "layout": _layout(estimate.cells),
        "n_subjects": float(estimate.n_subjects),
        "fingerprint": estimate.fingerprint,
        "entropy": _entropy(estimate, data),
        "warnings": estimate.warnings,
        "roles": estimate.roles,
        "columns": None,
    }
    if data and estimate.panel is not None:
        header["columns"], packed = columns.pack(estimate.model, estimate.panel)
        arrays |= packed
    netcdf.write(target, header, arrays, groups)


def _shaped(arrays: Arrays, name: str, *shape: int | None, dtype: DTypeLike = float) -> Array:
    """A stored array, checked against ``shape``, in which None is any length."""
    found = arrays[name]
    if found.ndim != len(shape) or any(
        wanted not in (None, size) for wanted, size in zip(shape, found.shape, strict=True)
    ):
        raise ValueError(f"{name} has the shape {found.shape}")
    return found.astype(dtype)


def _unpack_maximum(
    header: Header, arrays: Arrays, cells: Cells
) -> tuple[Search, dict[str, object]]:
    size, n_cells = cells.structure.size, len(cells.names)
    search = Search(
        _shaped(arrays, "theta", size),
        float(header["loglik"]),
        bool(header["converged"]),
        pd.DataFrame(header["starts"]).astype({"reached_best": bool}).rename_axis("start"),
        _shaped(arrays, "trace", None),
        bool(header["penalised"]),
        _shaped(arrays, "finite", size) if "finite" in arrays else None,
    )
    regular, flat, edge = (_shaped(arrays, name, size, None) for name in _DIRECTIONS)
    covariance = _shaped(arrays, "covariance", regular.shape[1], regular.shape[1])
    boundary, unidentified, tied = (
        _shaped(arrays, name, n_cells, dtype=bool) for name in ("boundary", "unidentified", "tied")
    )
    known = {
        "values": _shaped(arrays, "values", n_cells),
        "uncertainty": Uncertainty(search.theta, regular, flat, edge, covariance),
        "errors": Errors(_shaped(arrays, "se", n_cells), boundary, unidentified),
        "tied": tied,
    }
    if n := cells.structure.effects.size:
        shapes = zip(Predicted._fields, [(n,), (n, None), (n, size), (n, None)], strict=True)
        known["predicted"] = Predicted(*(_shaped(arrays, f"effect_{x}", *y) for x, y in shapes))
    if "sandwich" in arrays:
        robust = _shaped(arrays, "sandwich", *covariance.shape)
        known["sandwich"] = Uncertainty(search.theta, regular, flat, edge, robust)
        known |= {"n_clusters": int(header["n_clusters"]), "scaling": float(header["scaling"])}
    if "between" in arrays:
        between = _shaped(arrays, "between", *covariance.shape)
        known["imputed"] = Imputed(int(header["imputations"]), between)
    if "rank" in header:
        known |= {"rank": int(header["rank"]), "bic_size": float(header["bic_size"])}
    return search, known


def _unpack_draws(header: Header, arrays: Arrays, cells: Cells) -> tuple[Arrays, dict[str, object]]:
    size = cells.structure.size + cells.structure.effects.size
    chains, draws, _ = _shaped(arrays, "theta", None, None, size).shape
    stats = {
        name: _shaped(arrays, f"stat_{name}", chains, draws, dtype=dtype)
        for name, dtype in header["stats"].items()
    }
    if not chains * draws or "diverging" not in stats:
        raise ValueError("the draws are missing")
    known: dict[str, object] = {}
    if "modes" in header:
        known["modes"] = pd.DataFrame(header["modes"])[["share", "se", "loglik", "draws"]]
    if "divergences" in header:
        known["divergences"] = int(header["divergences"])
    if "integral" in header:
        known["integral"] = Evidence(*map(float, header["integral"]))
    return stats, known | {
        "own": _unpack_own(header["own"], arrays) if "own" in header else None,
        "draws": _shaped(arrays, "draws", chains, draws, len(cells.names)),
        "diagnostics": {name: _shaped(arrays, name, len(cells.names)) for name in _DIAGNOSTICS},
    }


def _unpack(header: Header, arrays: Arrays, panel: Panel | None) -> Maximum | Draws:
    model, schema = LatentMarkov.from_dict(header["model"]), Schema.from_dict(header["schema"])
    if {key: terms.text for key, terms in schema.terms.items()} != formulas_of(model):
        raise ValueError("its covariates are not those of its model")
    structure, theta = Structure(model, schema), arrays["theta"].astype(float)
    cells, n_subjects = Cells(structure), float(header["n_subjects"])
    if header["layout"] != _layout(cells):
        raise ValueError("its parameters are not those of its model")
    if np.isnan(theta).any() or not 0 < n_subjects < math.inf:
        raise ValueError("its estimates are not numbers")
    roles = {role: (dict.fromkeys(SURVEY) | header["roles"])[role] for role in ROLES}
    known: dict[str, object] = {"cells": cells, "fingerprint": float(header["fingerprint"])}
    if header.get("origin"):
        known["origin"] = str(header["origin"])
    if header["entropy"] is not None:
        known["entropy"] = float(header["entropy"])
    if panel is None:
        known["roles"] = roles
        if header["columns"] is not None:
            panel = columns.unpack(header["columns"], arrays, roles)
    warnings = [str(message) for message in header["warnings"]]
    if header["method"] == "posterior":
        stats, more = _unpack_draws(header, arrays, cells)
        return Draws(structure, panel, n_subjects, theta, stats, warnings, known | more)
    if header["method"] not in ("ml", "map"):
        raise KeyError(header["method"])
    search, more = _unpack_maximum(header, arrays, cells)
    return Maximum(structure, panel, header["method"], n_subjects, search, warnings, known | more)


def _check_panel(estimate: Estimate, panel: Panel, saved_under_design: bool, path: Path) -> None:
    bound, stored = BoundModel(*read_other(estimate.structure, panel)), estimate.fingerprint
    same_groups = bound.structure.effects.size == estimate.structure.effects.size
    loglik = bound.loglik(estimate.thetas(1)[0]) if same_groups else math.nan
    if not same_groups:
        difference = "other groups"
    elif (panel.grid.design is not None) != saved_under_design:
        difference = "no survey design" if saved_under_design else "a survey design"
    elif not math.isclose(bound.n_subjects, estimate.n_subjects, rel_tol=1e-9):
        difference = f"{bound.n_subjects:,.10g} subjects, not {estimate.n_subjects:,.10g}"
    elif not math.isclose(loglik, stored, rel_tol=1e-10, abs_tol=1e-7):
        difference = f"a log-likelihood of {loglik:.10g}, not {stored:.10g}"
    else:
        return
    raise DataError(
        f"this is not the panel that {path} was fitted to: it has {difference}; load the result "
        "without it, and pass other panels to decode, score or forecast"
    )


def _check_class_shares(estimate: Maximum | Draws, path: Path) -> None:
    """The first release averaged them over subjects, which is wrong for unequal clusters."""
    if (
        estimate.panel is None
        or estimate.origin
        or "cluster" not in estimate.structure.schema.terms
    ):
        return
    own = estimate.cells.names == "cluster"
    stored = estimate.values if isinstance(estimate, Maximum) else estimate.draws[0, 0]
    if np.abs(estimate.report(estimate.thetas(1))[0] - stored)[own].max() > 1e-3:
        warn(
            f"the shares 'cluster' in {path} were averaged over subjects, not over clusters; for "
            "the right ones, fit the model again with start= this result"
        )


def load(source: Path, panel: Panel | None) -> Maximum | Draws:
    """See `bayeslm.load`."""
    header, arrays = netcdf.read(source)
    given = None if panel is None else check_panel(panel)
    try:
        estimate = _unpack(header, arrays, given)
    except ModelError as error:
        raise ModelError(f"the model in {source} cannot be used: {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        # The header can hold anything, so any error may come from building on it.
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise netcdf.damaged(source, reason) from None
    if given is not None:
        _check_panel(estimate, given, any(map(header["roles"].get, SURVEY)), source)
    _check_class_shares(estimate, source)
    return estimate
