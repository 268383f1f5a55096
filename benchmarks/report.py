"""Markdown output. Every line is flushed, so that a long run shows its rows as they come."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import bayeslm
from benchmarks.harness import CORES, Unavailable, usable_cores

_PACKAGES = (
    *("numpy", "numba", "pandas", "xarray", "pymc", "pytensor", "nutpie", "arviz"),
    *("jax", "numpyro", "hmmlearn", "pymc-extras"),
)


class Target(NamedTuple):
    """A bound on a ratio."""

    bound: float
    upper: bool = False

    def __str__(self) -> str:
        return f"{'at most' if self.upper else 'at least'} {self.bound:g}"

    def met(self, ratio: float) -> bool:
        return ratio <= self.bound if self.upper else ratio >= self.bound


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def duration(seconds: float) -> str:
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(seconds * 1e3)} ms"


def paragraph(text: str) -> None:
    print(f"\n{text}", flush=True)


def _line(*cells: str) -> None:
    print(
        "| " + " | ".join(" ".join(x.replace("|", "/").split()) for x in cells) + " |", flush=True
    )


def table(title: str, explanation: str, peer: str = "Peer") -> None:
    paragraph(f"### {title}\n\n{explanation}\n")
    _line("Work", "bayeslm", peer, "Ratio", "Target", "Met")
    _line(*["---"] * 6)


def row(work: str, ours: str, peer: str, ratio: float, target: Target | None = None) -> None:
    verdict = _verdict(target.met(ratio)) if target else ""
    _line(work, ours, peer, number(ratio), str(target or ""), verdict)


def fact(work: str, ours: str, target: str = "", met: bool | None = None, peer: str = "") -> None:
    """A row that has no ratio."""
    _line(work, ours, peer, "", target, "" if met is None else _verdict(met))


def _verdict(met: bool) -> str:
    return "yes" if met else "**no**"


@contextmanager
def attempt(work: str) -> Iterator[str]:
    """Where data or a peer is absent, say so in the row's place and go on."""
    try:
        yield work
    except Unavailable as reason:
        _line(work, "", f"not measured: {reason}", "", "", "")


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def machine() -> None:
    memory = ""
    if hasattr(os, "sysconf"):
        memory = f", {os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / 1e9:.0f} GB"
    cores = len(usable_cores())
    paragraph(
        f"{_processor()}, using {min(cores, CORES)} of {cores} cores{memory}, {platform.system()}. "
        f"Python {platform.python_version()}, bayeslm {bayeslm.__version__}, "
        f"{', '.join(map(_version, _PACKAGES))}."
    )
