"""Saving and loading results. docs/saving.md describes the format."""

from __future__ import annotations

import errno
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Array
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.model.bound import Bound, read_other
from bayeslm.model.description import LatentMarkov
from bayeslm.model.reading import check_panel
from bayeslm.model.structure import Structure
from bayeslm.parts.schema import Schema
from bayeslm.results import storage_file, storage_panel
from bayeslm.results.base import AVERAGED_DRAWS, Result
from bayeslm.results.fit import Fit, Search
from bayeslm.results.posterior import Posterior
from bayeslm.results.uncertainty import Errors, Uncertainty

Arrays = dict[str, Array]

#: The entropy is worked out for a file without data if that takes about a second or less.
_ENTROPY_COST = 5e8
_DIRECTIONS = ("regular", "flat", "edge")
_DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")


def _layout(result: Result) -> dict[str, Any]:
    """What gives the entries of theta, and of the reported cells, their meaning."""
    return {
        "parameters": [[p.name, int(p.size)] for p in result._structure.parameters],
        "cells": [[name, list(shape)] for name, (_, shape) in result._cells.layout.items()],
    }


def _fingerprint(result: Result) -> float:
    """The fitted panel's log-likelihood at the estimate, or at the first draw."""
    if result.panel is None:
        return float(vars(result)["_fingerprint"])
    return float(result._bound.loglik(result._thetas(1)[0]))


def roles_of(result: Result) -> dict[str, Any]:
    """The arguments of the fitted `Panel`, which a result without its data still knows."""
    if result.panel is None:
        return dict(vars(result)["_roles"])
    return {role: getattr(result.panel, role) for role in storage_panel.ROLES}


def _entropy(result: Result, data: bool) -> float | None:
    """None if it can be had later, or is too slow to get now."""
    if "entropy" not in vars(result) and (
        data
        or result.panel is None
        or result._bound.cost * len(result._thetas(AVERAGED_DRAWS)) > _ENTROPY_COST
    ):
        return None
    return result.entropy


def _pack_fit(fit: Fit) -> tuple[dict[str, Any], Arrays]:
    header = {
        "loglik": float(fit.loglik),
        "converged": bool(fit.converged),
        "penalised": bool(fit._penalised),
        "starts": fit.starts.to_dict("list"),
        "rank": fit.rank,
        "bic_size": float(fit._bic_size),
    }
    arrays = {
        "theta": fit._theta,
        "values": fit._values,
        "trace": fit.trace,
        "tied": fit._tied,
        **({} if fit._finite is None else {"finite": fit._finite}),
        **fit._errors._asdict(),
        **{name: getattr(fit._uncertainty, name) for name in (*_DIRECTIONS, "covariance")},
    }
    return header, arrays


def _pack_posterior(posterior: Posterior) -> tuple[dict[str, Any], Arrays]:
    stats = posterior._stats
    arrays = {
        "theta": posterior._theta,
        "draws": posterior._draws,
        **{name: posterior._diagnostics[name] for name in _DIAGNOSTICS},
        **{f"stat_{name}": values for name, values in stats.items()},
    }
    return {"stats": {name: values.dtype.name for name, values in stats.items()}}, arrays


def save(result: Result, path: str | os.PathLike[str], data: bool, overwrite: bool) -> None:
    """See `Result.save`."""
    target = Path(path).expanduser()
    if target.is_file() and not overwrite and not storage_file.is_result(target):
        raise FileExistsError(
            errno.EEXIST, "Not a saved result; pass overwrite=True to replace it", str(target)
        )
    groups = {"params": result.params}
    if isinstance(result, Fit):
        header, arrays = _pack_fit(result)
        groups["se"] = result.se
    else:
        assert isinstance(result, Posterior)
        header, arrays = _pack_posterior(result)
        groups = result._groups(data) | groups
    header |= {
        "method": result.method,
        "model": result.model.to_dict(),
        "schema": result._structure.schema.to_dict(),
        "layout": _layout(result),
        "n_subjects": float(result.n_subjects),
        "fingerprint": _fingerprint(result),
        "entropy": _entropy(result, data),
        "warnings": result.warnings,
        "roles": roles_of(result),
        "columns": None,
    }
    if data and result.panel is not None:
        header["columns"], columns = storage_panel.pack(result.model, result.panel)
        arrays |= columns
    storage_file.write(target, header, arrays, groups)


def _shaped(arrays: Arrays, name: str, *shape: int | None, dtype: Any = float) -> Array:
    """A stored array, checked against ``shape``, in which None is any length."""
    found = arrays[name]
    if found.ndim != len(shape) or any(
        wanted not in (None, size) for wanted, size in zip(shape, found.shape, strict=True)
    ):
        raise ValueError(f"{name} has the shape {found.shape}")
    return found.astype(dtype)


def _unpack_fit(header: Mapping[str, Any], arrays: Arrays, structure: Structure) -> Fit:
    theta = _shaped(arrays, "theta", None)
    starts = pd.DataFrame(header["starts"]).astype({"reached_best": bool}).rename_axis("start")
    search = Search(
        theta,
        float(header["loglik"]),
        bool(header["converged"]),
        starts,
        _shaped(arrays, "trace", None),
        bool(header["penalised"]),
        _shaped(arrays, "finite", structure.size) if "finite" in arrays else None,
    )
    fit = Fit(structure, None, header["method"], float(header["n_subjects"]), search)
    _check_layout(fit, header, theta)
    cells = len(fit._cells.names)
    regular, flat, edge = (_shaped(arrays, name, structure.size, None) for name in _DIRECTIONS)
    covariance = _shaped(arrays, "covariance", regular.shape[1], regular.shape[1])
    fit._values = _shaped(arrays, "values", cells)
    fit._uncertainty = Uncertainty(theta, regular, flat, edge, covariance)
    fit._errors = Errors(
        _shaped(arrays, "se", cells),
        _shaped(arrays, "boundary", cells, dtype=bool),
        _shaped(arrays, "unidentified", cells, dtype=bool),
    )
    if "rank" in header:
        fit.rank, fit._bic_size = int(header["rank"]), float(header["bic_size"])
    fit._tied = _shaped(arrays, "tied", cells, dtype=bool)
    return fit


def _unpack_posterior(header: Mapping[str, Any], arrays: Arrays, structure: Structure) -> Posterior:
    theta = _shaped(arrays, "theta", None, None, None)
    chains, draws, _ = theta.shape
    stats = {
        name: _shaped(arrays, f"stat_{name}", chains, draws, dtype=dtype)
        for name, dtype in header["stats"].items()
    }
    if not chains * draws or "diverging" not in stats:
        raise ValueError("the draws are missing")
    posterior = Posterior(structure, None, float(header["n_subjects"]), theta, stats)
    _check_layout(posterior, header, theta)
    cells = len(posterior._cells.names)
    posterior._draws = _shaped(arrays, "draws", chains, draws, cells)
    posterior._diagnostics = {name: _shaped(arrays, name, cells) for name in _DIAGNOSTICS}
    return posterior


def _check_layout(result: Result, header: Mapping[str, Any], theta: Array) -> None:
    if header["layout"] != _layout(result) or theta.shape[-1] != result.n_params:
        raise ValueError("its parameters are not those of its model")
    if np.isnan(theta).any() or not 0 < result.n_subjects < math.inf:
        raise ValueError("its estimates are not numbers")


def _unpack(header: Mapping[str, Any], arrays: Arrays, data: bool) -> Fit | Posterior:
    model, schema = LatentMarkov.from_dict(header["model"]), Schema.from_dict(header["schema"])
    if {key: terms.text for key, terms in schema.terms.items()} != model._formulas():
        raise ValueError("its covariates are not those of its model")
    unpackers = {"ml": _unpack_fit, "map": _unpack_fit, "posterior": _unpack_posterior}
    unpacker: Any = unpackers[header["method"]]
    result: Fit | Posterior = unpacker(header, arrays, Structure(model, schema))
    result.warnings = [str(message) for message in header["warnings"]]
    vars(result)["_fingerprint"] = float(header["fingerprint"])
    vars(result)["_roles"] = {role: header["roles"][role] for role in storage_panel.ROLES}
    if header["entropy"] is not None:
        result.entropy = float(header["entropy"])
    if data and header["columns"] is not None:
        result.panel = storage_panel.unpack(header["columns"], arrays, roles_of(result))
    return result


def _attach(result: Result, panel: Panel, path: Path) -> None:
    stored = _fingerprint(result)
    result.panel = panel
    result._bound = Bound(*read_other(result._structure, panel))
    n_subjects, loglik = result._bound.n_subjects, _fingerprint(result)
    if not math.isclose(n_subjects, result.n_subjects, rel_tol=1e-9):
        difference = f"{n_subjects:,.10g} subjects, not {result.n_subjects:,.10g}"
    elif not math.isclose(loglik, stored, rel_tol=1e-10, abs_tol=1e-7):
        difference = f"a log-likelihood of {loglik:.10g}, not {stored:.10g}"
    else:
        return
    raise DataError(
        f"this is not the panel that {path} was fitted to: it has {difference}; load the result "
        "without it, and pass other panels to decode, score or forecast"
    )


def load(path: str | os.PathLike[str], panel: Panel | None = None) -> Fit | Posterior:
    """Read a result that ``save`` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path
        The file.
    panel
        The fitted panel, for a result that was saved without its data.

    Returns
    -------
    Fit or Posterior

    Raises
    ------
    DataError
        If the file is absent, damaged, not a result, or in a newer format; or if ``panel`` is not
        the fitted one.
    ModelError
        If the stored model is not allowed, or is past a limit.
    """
    source = Path(path).expanduser()
    header, arrays = storage_file.read(source)
    try:
        result = _unpack(header, arrays, data=panel is None)
    except ModelError as error:
        raise ModelError(f"the model in {source} cannot be used: {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        # The header can hold anything, so any error may come from building on it.
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise storage_file.damaged(source, reason) from None
    if panel is not None:
        _attach(result, check_panel(panel), source)
    return result
