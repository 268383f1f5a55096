"""Measure bayeslm against its peers, and print the results as Markdown tables."""

from __future__ import annotations

import argparse
import importlib
import sys
import time
import traceback
from pathlib import Path

from benchmarks import report
from benchmarks.harness import ROOT, Settings

GROUPS = ("gradient", "sampling", "pooling", "process", "scale", "lmest", "continuous")


def parse(arguments: list[str] | None) -> tuple[list[str], Settings]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        metavar="DIR",
        help="the folder of real panels (default: ../shared/data)",
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, only to see that everything runs"
    )
    parser.add_argument(
        "--peer-draws",
        type=int,
        metavar="N",
        help="draws a chain for the peers in the sampling group, with no time limit",
    )
    given = parser.parse_args(arguments)
    for name in given.names:
        if name not in GROUPS:
            parser.error(f"there is no group {name!r}; choose from {', '.join(GROUPS)}")
    if given.peer_draws is not None and given.peer_draws < 10:
        parser.error("--peer-draws must be at least 10")
    settings = Settings(given.data.resolve(), given.quick, given.peer_draws)
    return given.names or list(GROUPS), settings


def main(arguments: list[str] | None = None) -> int:
    """A missed target is a result; only a benchmark that breaks makes the exit status 1."""
    names, settings = parse(arguments)
    report.machine()
    if settings.quick:
        report.paragraph("**Quick run: the sizes are too small for the figures to mean anything.**")
    status = 0
    for name in names:
        started = time.perf_counter()
        try:
            importlib.import_module(f"benchmarks.{name}").run(settings)
        except Exception:
            traceback.print_exc()
            report.paragraph(f"**The group `{name}` failed.**")
            status = 1
        print(f"\n[{name}: {time.perf_counter() - started:.0f} s]", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())
