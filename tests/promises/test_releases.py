"""Programs written against a release still run, and the results that it saved still open."""

import json
import tomllib
import zipfile

import numpy as np
import pytest

import bayeslm as blm
from bayeslm.cli.model_file import read_model_file
from tests.promises import record

pytestmark = pytest.mark.filterwarnings("ignore::bayeslm.FitWarning")
RELEASES = {path.stem: zipfile.ZipFile(path) for path in sorted(record.HERE.glob("*.zip"))}


def each(suffix):
    return pytest.mark.parametrize(
        ("archive", "name"),
        [
            pytest.param(archive, name, id=f"{commit}/{name}")
            for commit, archive in RELEASES.items()
            for name in archive.namelist()
            if name.endswith(suffix)
        ],
    )


def test_there_is_a_release_to_keep():
    assert "0fb8c2b" in RELEASES


@each("surface.json")
def test_every_call_still_means_the_same(archive, name):
    then, now = json.loads(archive.read(name)), record.surface()
    for public, old in then["names"].items():
        new = now["names"][public]
        if old is None:
            continue
        in_order = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert [x for x in new if x[1] != "KEYWORD_ONLY"][: len(in_order)] == in_order, public
        assert [argument for argument in old if argument not in new] == [], public
        required = [x for x in new if x not in old and x[2] is None and "VAR" not in x[1]]
        assert required == [], public
    for command, flags in then["flags"].items():
        assert set(flags) <= set(now["flags"][command])


@each(".toml")
def test_model_files_still_read(archive, name, tmp_path):
    model = read_model_file(tmp_path / archive.extract(name, tmp_path)).model
    written = tomllib.loads(archive.read(name).decode())["model"]
    assert model.states == written["states"]
    assert blm.LatentMarkov.from_dict(model.to_dict()) == model


@each(".nc")
def test_saved_results_open_whole(archive, name, tmp_path):
    result = blm.load(archive.extract(name, tmp_path))
    then = json.loads(archive.read(name.removesuffix(".nc") + ".json"))
    now = record.figures(result)
    assert [x for x in then["attributes"] if not hasattr(result, x)] == []
    assert (now["labels"], now["warnings"]) == (then["labels"], then["warnings"])
    for column, values in then["summary"].items():
        if column in ("lower", "upper"):
            # Limits are computed, and the last bit of exp depends on the processor.
            np.testing.assert_allclose(now["summary"][column], values, rtol=1e-13)
        else:
            np.testing.assert_array_equal(now["summary"][column], values)
    for figure in ("score", "decoded", "moves"):
        np.testing.assert_allclose(now[figure], then[figure], rtol=1e-9, atol=1e-10)
    result.save(tmp_path / "again.nc")
    assert blm.load(tmp_path / "again.nc").summary().equals(result.summary())
