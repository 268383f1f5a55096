"""``python -m studies [coverage] [calibration] ...`` prints each study's table."""

from __future__ import annotations

import argparse
import math
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from bayeslm.parallel import cores
from studies import replicates, steps, surveys
from studies.designs import DESIGNS

Run = Callable[[Callable[[str, int], pd.Series], str, int], pd.DataFrame]


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def _coverage_header(first: str) -> None:
    header(first, "Panels", "Parameters", "Mean coverage", "Lowest", "Highest", "Monte Carlo band")


def _coverage_row(name: str, hits: pd.DataFrame) -> None:
    shares, (n, count) = hits.mean(), hits.shape
    # A band that all the parameters stay inside together, 95 times in 100.
    band = [f"{x / n:.3f}" for x in stats.binom.interval(1 - 0.05 / count, n, 0.95)]
    row(
        name, n, count, *(f"{x:.3f}" for x in shares.agg(["mean", "min", "max"])), " to ".join(band)
    )


def coverage(run: Run, designs: list[str]) -> None:
    _coverage_header("Model")
    for name in designs:
        _coverage_row(name, run(replicates.coverage, name, 500))


def survey(run: Run, designs: list[str]) -> None:
    _coverage_header("Method")
    for name in ("pseudo-likelihood", "pseudo-posterior", "design ignored"):
        _coverage_row(name, run(surveys.coverage, name, 300))


def stepwise(run: Run, designs: list[str]) -> None:
    _coverage_header("Method")
    for name in steps.METHODS:
        _coverage_row(name, run(steps.coverage, name, 500))


def calibration(run: Run, designs: list[str]) -> None:
    header(
        "Model",
        "Panels",
        "Quantities",
        "Ranks in the middle 90%",
        "Least uniform",
        "Its p-value, Bonferroni",
    )
    for name in designs:
        ranks = run(replicates.ranks, name, 200)
        tenths = ranks * 10 // (replicates.RANKED + 1)
        pvalues = tenths.apply(lambda x: stats.chisquare(np.bincount(x, minlength=10)).pvalue)
        middle = ranks.stack().between(5, replicates.RANKED - 5).mean()
        row(
            name,
            *ranks.shape,
            f"{middle:.3f}",
            f"`{pvalues.idxmin()}`",
            f"{min(1, pvalues.min() * len(pvalues)):.2f}",
        )


def lr_test(run: Run, designs: list[str]) -> None:
    header("Null distribution", "Panels", "Rejected at 5%", "Monte Carlo error of 5%")
    rejected = run(replicates.rejections, "", 3000)
    for name, share in rejected.mean().items():
        row(name, len(rejected), f"{share:.3f}", f"{math.sqrt(0.05 * 0.95 / len(rejected)):.3f}")


STUDIES = {study.__name__: study for study in (coverage, calibration, lr_test, survey, stepwise)}


def replicate(
    pool: Executor,
    panels: int | None,
    function: Callable[[str, int], pd.Series],
    name: str,
    default: int,
) -> pd.DataFrame:
    return pd.DataFrame(pool.map(partial(function, name), range(panels or default), chunksize=5))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument(
        "--panels", type=int, help="panels for each model, in place of the study's own number"
    )
    parser.add_argument("--design", action="append", choices=list(DESIGNS), help="by default all")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()!r}")
    workers, os.environ["BAYESLM_THREADS"] = cores(), "1"
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for name in options.studies or STUDIES:
            STUDIES[name](partial(replicate, pool, options.panels), options.design or list(DESIGNS))


if __name__ == "__main__":
    main()
