"""The commands. Each takes the parsed arguments and the console.

`output`, which loads HDF5, and the estimators are imported only by the runs that need them.
"""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from pathlib import Path

import pandas as pd

import bayeslm as blm
from bayeslm.cli import formats
from bayeslm.cli.arguments import COLUMN_FLAGS, FILE_FLAGS, METHODS, UsageError
from bayeslm.cli.console import Console
from bayeslm.cli.model_file import ModelFile, read_model_file
from bayeslm.data.panel import SURVEY, Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.plain import Plain
from bayeslm.results.base import Result

_DEMO = Path(__file__).with_name("demo.toml")
_SIMULATED = "The panel is SIMULATED from the parameters in {}; it is not real data."


def _flags(options: Namespace) -> dict[str, Plain]:
    given = {name: getattr(options, name, None) for name in (*COLUMN_FLAGS, *FILE_FLAGS)}
    return {name: value for name, value in given.items() if value is not None}


def _panel(source: ModelFile, options: Namespace) -> Panel:
    return source.panel(options.data, **_flags(options))


def _report(console: Console, source: ModelFile, options: Namespace, text: str) -> None:
    """Print the result, saying so if its panel was simulated."""
    if source.simulates(options.data):
        notice = _SIMULATED.format(source.path.name)
        if options.json:
            console.note(notice)
        else:
            text = f"{notice}\n\n{text}"
    console.print(text)


def _estimate(
    method: str, source: ModelFile, panel: Panel, options: Namespace, console: Console
) -> Result:
    shared = {"seed": options.seed, "starts": options.starts, "progress": console.progress}
    if method == "ml":
        return blm.fit_ml(source.model, panel, **shared)
    if method == "map":
        return blm.fit_map(source.model, panel, flat=options.flat, **shared)
    return blm.sample(source.model, panel, draws=options.draws, chains=options.chains, **shared)


def fit(options: Namespace, console: Console) -> None:
    source = read_model_file(options.source)
    methods = METHODS if options.method == "all" else (options.method,)
    panel, simulated = _panel(source, options), source.simulates(options.data)
    if options.out:
        from bayeslm.cli import output

        names = [name for method in methods for name in output.result_files(method)]
        names += output.COMPARISON_FILES if len(methods) > 1 else ()
        output.reserve(options.out, names, options.overwrite)
    about_data, results, records = list(console.doubts), {}, {}
    for method in methods:
        console.doubts[:] = about_data
        results[method] = result = _estimate(method, source, panel, options, console)
        records[method] = {"simulated": simulated, **formats.record(result, console.doubts)}
        # Each is written as it comes, so that stopping a long sampler loses none before it.
        if options.out:
            output.write_result(options.out, result)
    truth = source.design.params if source.design and simulated else None
    text = formats.as_json(records) if options.json else formats.as_text(results, truth)
    _report(console, source, options, text)
    if options.out:
        output.write_pictures(options.out, results)
        console.note(f"the results, tables and plots are in {options.out}")


def demo(options: Namespace, console: Console) -> None:
    fit(Namespace(**vars(options), source=_DEMO, data=None), console)


def select(options: Namespace, console: Console) -> None:
    source = read_model_file(options.source)
    panel = _panel(source, options)
    if options.out:
        from bayeslm.cli import output

        output.reserve(options.out, output.SELECTION_FILES, options.overwrite)
    found = blm.select(
        source.model,
        panel,
        options.states,
        options.classes,
        criterion=options.criterion,
        starts=options.starts,
        seed=options.seed,
        progress=console.progress,
    )
    if options.out:
        output.write_selection(options.out, found)
        console.note(f"the table, its plot and the best fit are in {options.out}")
    results = (found.posteriors or found.fits).values()
    candidates = [
        {**row, "warnings": list(result.warnings)}
        for row, result in zip(found.table.to_dict("records"), results, strict=True)
    ]
    facts = {
        "simulated": source.simulates(options.data),
        "criterion": found.criterion,
        "best": candidates[list(found.fits.values()).index(found.best)],
        "candidates": candidates,
    }
    _report(console, source, options, formats.as_json(facts) if options.json else repr(found))


def _open(path: Path) -> ModelFile | Result:
    """A saved result or a model file, told apart by content where the name does not."""
    saved = path.suffix.lower() == ".nc"
    if path.is_file():
        with path.open("rb") as stream:
            saved |= stream.read(4) == b"\x89HDF"
    return blm.load(path) if saved else read_model_file(path)


def _panel_for(result: Result, options: Namespace, weighted: bool) -> Panel | None:
    """DATA, read with the fitted panel's column names; or else the panel in the saved result."""
    from bayeslm.results.base import estimate_of

    flags = _flags(options)
    if options.data is None:
        if flags:
            raise UsageError(f"--{next(iter(flags)).replace('_', '-')} applies to a DATA file")
        return result.panel
    roles = dict(estimate_of(result).roles)
    # New subjects need not come with columns that make no difference to them.
    if not weighted:
        roles |= dict.fromkeys(("weights", *SURVEY))
    if result.model.clusters is None:
        roles["cluster"] = None
    return blm.read_panel(options.data, **roles | flags)


def _reserve_file(options: Namespace) -> None:
    if options.out:
        from bayeslm.cli import output

        output.reserve(options.out.parent, [options.out.name], options.overwrite)


def _write_rows(table: pd.DataFrame, options: Namespace, console: Console) -> None:
    if options.out:
        from bayeslm.cli import output

        output.write_table(options.out, table)
        console.note(f"wrote {len(table):,} rows to {options.out}")
    else:
        console.print(formats.as_csv(table), utf8=True)


def decode(options: Namespace, console: Console) -> None:
    source = _open(options.source)
    if isinstance(source, ModelFile):
        panel: Panel | None = _panel(source, options)
    else:
        panel = _panel_for(source, options, weighted=False)
    if panel is None:
        raise DataError(f"{options.source} was saved without its data; give a DATA file too")
    _reserve_file(options)
    if isinstance(source, ModelFile):
        if source.simulates(options.data):
            console.note(_SIMULATED.format(source.path.name))
        source = _estimate("ml", source, panel, options, console)
    _write_rows(source.decode(panel, options.method), options, console)


def _from_design(source: ModelFile, options: Namespace) -> Panel:
    if source.design is None:
        raise ModelError(
            f"{source.path} has no [simulate] table; add one, or give a result saved by fit --out"
        )
    changes = {name: getattr(options, name) for name in ("subjects", "times", "seed")}
    design = dataclasses.replace(
        source.design, **{name: value for name, value in changes.items() if value is not None}
    )
    if options.data:
        return blm.simulate(source.model, design.params, _panel(source, options), seed=design.seed)
    return _panel(dataclasses.replace(source, file=None, dataset=None, design=design), options)


def _from_result(result: Result, options: Namespace) -> Panel:
    from bayeslm.cli.design import check_rows

    panel = _panel_for(result, options, weighted=True)
    if panel is not None and not (options.subjects or options.times):
        return blm.simulate(result.model, result.params, panel, seed=options.seed)
    subjects = options.subjects or max(round(result.n_subjects), 1)
    from bayeslm.results.base import estimate_of

    check_rows(subjects, options.times or len(estimate_of(result).structure.schema.times))
    return blm.simulate(
        result.model, result.params, n_subjects=subjects, n_times=options.times, seed=options.seed
    )


def simulate(options: Namespace, console: Console) -> None:
    if options.data and (options.subjects or options.times):
        raise UsageError("give either DATA, or --subjects and --times")
    source = _open(options.source)
    _reserve_file(options)
    if isinstance(source, ModelFile):
        panel = _from_design(source, options)
    else:
        panel = _from_result(source, options)
    _write_rows(panel.frame, options, console)


def summary(options: Namespace, console: Console) -> None:
    results: dict[str, Result] = {}
    for path in options.results:
        result = blm.load(path)
        count = sum(other.method == result.method for other in results.values())
        results[f"{result.method}_{count + 1}" if count else result.method] = result
        for message in result.warnings:
            console.warn(message)
    records = {name: formats.record(result, []) for name, result in results.items()}
    console.print(formats.as_json(records) if options.json else formats.as_text(results))
