"""The real panels and reference results, which are kept beside the repository, not in it."""

import tomllib
from functools import cache
from pathlib import Path

import pytest

import bayeslm as blm
from tests.table import quietly

SHARED = Path(__file__).resolve().parents[2] / "shared"
CASES = {
    name: found
    for file in (SHARED / "reference.toml", SHARED / "reference_next.toml")
    if file.exists()
    for name, found in tomllib.loads(file.read_text()).items()
}
needs_data = pytest.mark.skipif(not CASES, reason="the reference panels in ../shared are absent")


@cache
def case(name):
    data = dict(CASES[name]["data"])
    panel = blm.read_panel(SHARED / "data" / data.pop("file"), **data)
    return blm.LatentMarkov.from_dict(CASES[name]["model"]), panel


@cache
def fit(name):
    return quietly(blm.fit_ml, *case(name), seed=1)
