"""Every file in models/ runs by the command in its header, and gives the right answer."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from bayeslm.cli import main

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
FILES = {path.stem: path for path in sorted((ROOT / "models").rglob("*.toml"))}
TABLES = {name: tomllib.loads(path.read_text()) for name, path in FILES.items()}
HEAVY = {"criminal_careers", "fertility_employment", "financial_products", "school_achievement"}
#: The marijuana figures are those of LMest and of a direct maximisation. The other two are the
#: best of 50 and 30 starts.
MAXIMA = {
    "marijuana_basic": (-658.5924, 14),
    "marijuana_tridiagonal": (-660.6045, 10),
    "criminal_careers": (-21229.916, 98),
    "fertility_employment": (-5027.850, 37),
}


def cases(names):
    return [pytest.param(x, marks=[pytest.mark.slow] if x in HEAVY else []) for x in names]


def header_command(name):
    (line,) = re.findall(r"^#   bayeslm (fit .*)$", FILES[name].read_text(), re.MULTILINE)
    return line.split()


def fitted(name, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert main([*header_command(name), "--method", "ml", "--json"]) == 0
    return json.loads(capsys.readouterr().out)["ml"]


@pytest.fixture
def offline_datasets(tmp_path, monkeypatch):
    if not (DATA / "rda").is_dir():
        pytest.skip("LMest's data files are not in ../shared/data/rda")
    pooch = pytest.importorskip("pooch", reason="needs the datasets extra")
    pytest.importorskip("rdata", reason="needs the datasets extra")
    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", lambda *_, **__: pytest.fail("download"))
    monkeypatch.setenv("BAYESLM_DATA", str(shutil.copytree(DATA / "rda", tmp_path / "data")))


@pytest.mark.parametrize("name", FILES)
def test_header_gives_the_command_and_the_origin_of_the_data(name):
    assert ROOT / header_command(name)[1] == FILES[name]
    assert ("SIMULATED" in FILES[name].read_text()) == ("simulate" in TABLES[name])
    assert (name in MAXIMA) != ("simulate" in TABLES[name])


@pytest.mark.parametrize("name", cases(MAXIMA))
def test_public_data_reaches_the_maximum(name, capsys, monkeypatch, offline_datasets):
    found = fitted(name, capsys, monkeypatch)
    loglik, n_params = MAXIMA[name]
    assert found["loglik"] == pytest.approx(loglik, abs=0.005)
    assert found["n_params"] == n_params
    assert found["converged"] and not found["simulated"]


@pytest.mark.slow
@pytest.mark.parametrize("name", cases(x for x in FILES if "simulate" in TABLES[x]))
def test_simulated_truth_is_recovered(name, capsys, monkeypatch):
    found = fitted(name, capsys, monkeypatch)
    assert found["simulated"] and found["converged"] and not found["warnings"]
    truth = TABLES[name]["simulate"]["params"]
    true, estimate, se = (
        np.concatenate([np.array(table[key], dtype=float).ravel() for key in truth])
        for table in (truth, found["params"], found["se"])
    )
    np.testing.assert_allclose(estimate[se == 0], true[se == 0], atol=1e-9)
    assert np.isnan(se).mean() < 0.02
    z = (estimate - true)[se > 0] / se[se > 0]
    assert np.abs(z).max() < 4
    # Errors that were too wide would pass the line above.
    assert 0.4 < np.sqrt(np.mean(z**2)) < 1.6


@pytest.mark.skipif(not DATA.is_dir(), reason="the marijuana panel is not in ../shared/data")
@pytest.mark.slow
def test_three_estimates_of_marijuana_side_by_side(capsys):
    words = ["fit", str(FILES["marijuana_basic"]), str(DATA / "marijuana.csv"), "--method", "all"]
    assert main([*words, "--draws", "100", "--chains", "2"]) == 0
    text = capsys.readouterr().out
    assert "log-likelihood -658.592" in text
    assert re.search(r"ml +map +posterior\ninitial\[1\] +0\.9122 +0\.91\d\d +0\.9\d\d\d\n", text)
