"""Records what a release promises: ``python -m tests.promises.record <commit>``.

Run it once, on the released commit. It writes ``<commit>.zip``, with a saved result for each row of
the table of models, the figures that the release computed from them, its model files and its
public surface. The tests beside this file hold every later version to each such archive.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import bayeslm as blm
from bayeslm.cli import main
from tests import table

HERE = Path(__file__).parent
COMMANDS = ["fit", "select", "decode", "simulate", "summary", "demo"]
MODES = ["basic", "tridiagonal", "chain_covariates", "gaussian_by_state"]
POSTERIORS = ["basic", "by_time", "global", "mixed_responses", "multilevel_rasch", "missingness"]


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = {*dir(kind), *(field.name for field in fields)} - set(dir(Exception))
    return sorted(name for name in names if not name.startswith("_"))


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--[a-z][a-z-]+", text.getvalue())))


def surface():
    """The public names, with the arguments of those that users call."""
    public = {name: getattr(blm, name) for name in blm.__all__}
    public |= {f"plots.{name}": getattr(blm.plots, name) for name in blm.plots.__all__}
    public |= {"datasets.load": blm.datasets.load, "cli.main": main}
    # Users get these from the library, and never make one.
    made = (blm.Fit, blm.Posterior, blm.Bootstrap, Exception)
    found = {}
    for name, value in public.items():
        found[name] = (
            None if inspect.isclass(value) and issubclass(value, made) else arguments(value)
        )
        for member in members(value) if inspect.isclass(value) else ():
            method = getattr(value, member, None)
            called = inspect.isfunction(method) or inspect.ismethod(method)
            found[f"{name}.{member}"] = arguments(method) if called else None
    return {"names": found, "flags": {command: flags(command) for command in COMMANDS}}


def figures(result):
    """What a result holds, and what it computes from its unconstrained vector."""
    summary, decoded = result.summary(), result.decode(method="local")
    return {
        "attributes": sorted(name for name in vars(result) if not name.startswith("_")),
        "labels": list(summary.index),
        "summary": {name: column.tolist() for name, column in summary.items()},
        "score": result.score(),
        "decoded": decoded.filter(regex=r"^p_\d+$").to_numpy()[:12].tolist(),
        "moves": np.asarray(result.probabilities_at()["estimate"]).tolist(),
        "warnings": result.warnings,
    }


def results():
    for name, model in table.MODELS.items():
        panel, truth = table.panel(name, 150), table.truth(name)
        yield f"{name}.ml", blm.fit_ml(model, panel, start=truth)
        if name in MODES:
            yield f"{name}.map", blm.fit_map(model, panel, start=truth)
        if name in POSTERIORS:
            yield f"{name}.posterior", blm.sample(model, panel, 15, 2, 1, tune=100, starts=4)


def record(commit):
    with (
        zipfile.ZipFile(HERE / f"{commit}.zip", "x", zipfile.ZIP_LZMA) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        archive.writestr("surface.json", json.dumps(surface()))
        for path in sorted((HERE.parents[1] / "models").rglob("*.toml")):
            archive.write(path, f"models/{path.name}")
        for name, result in results():
            result.save(Path(folder) / name)
            archive.write(Path(folder) / name, f"results/{name}.nc")
            archive.writestr(f"results/{name}.json", json.dumps(figures(result)))


if __name__ == "__main__":
    table.quietly(record, sys.argv[1])
