import datetime
import decimal
import errno
import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeslm as blm
from bayeslm import compat
from bayeslm.storage import columns, netcdf

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayeslm.errors.FitWarning")

FIXTURES = Path(__file__).with_name("fixtures")


def fixture(method="ml", panel=None):
    return blm.load(FIXTURES / f"{method}_v1.nc", panel)


def small_frame(seed=0):
    rng = np.random.default_rng(seed)
    codes = (rng.random(120) < np.repeat(rng.choice([0.15, 0.85], 30), 4)).astype(int)
    return pd.DataFrame({"id": np.arange(120) // 4, "time": np.arange(120) % 4, "y": codes})


def assert_same(loaded, result, panel=None):
    assert type(loaded) is type(result) and loaded.model == result.model
    assert repr(loaded) == repr(result)
    xr.testing.assert_identical(loaded.params, result.params)
    pd.testing.assert_frame_equal(loaded.summary(), result.summary(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.decode(panel), result.decode(panel))
    assert loaded.score(panel) == pytest.approx(result.score(panel), rel=1e-12)


@pytest.mark.parametrize(
    ("method", "score", "ability", "slope", "forecast"),
    [
        ("ml", -2970.563482, 2.576986, 0.924730, 0.595795),
        ("map", -2970.753108, 2.576568, 0.694113, 0.596733),
        ("posterior", -2964.691281, 2.578559, 0.882059, 0.596621),
    ],
)
def test_version_1_files_keep_their_meaning(method, score, ability, slope, forecast):
    """The files hold a simulated panel, and were written under both versions of ArviZ.

    They must never be written again: a change that breaks them breaks users' files.
    """
    result = fixture(method, fixture().panel if method == "map" else None)
    assert (result.method, result.n_params, result.n_subjects) == (method, 28, 135)
    assert float(result.params.ability[1]) == pytest.approx(ability, abs=1e-6)
    assert float(result.params.transition_coef[0, 0, 1]) == pytest.approx(slope, abs=1e-6)
    # These come from theta, and not from stored tables.
    assert result.score() == pytest.approx(score, abs=1e-5)
    assert result.forecast().p_2.mean() == pytest.approx(forecast, abs=1e-6)
    # That release averaged the classes' shares over subjects, and these clusters are unequal.
    same = result._estimate.cells.names != "cluster"
    found = result._estimate.report(result._estimate.thetas(1000)).mean(axis=0)
    np.testing.assert_allclose(found[same], result._estimate.values[same], atol=1e-9)


@pytest.mark.parametrize("method", ["ml", "posterior"])
def test_a_result_without_data_works_on_any_panel(tmp_path, method):
    result, path = fixture(method), tmp_path / "r.nc"
    panel = result.panel
    result.save(path, data=False)
    blm.load(path).save(path)
    bare = blm.load(path)
    assert bare.panel is None and bare.warnings == result.warnings
    assert_same(bare, result, panel)
    assert bare.entropy == result.entropy
    pd.testing.assert_frame_equal(bare.forecast(2, panel), result.forecast(2))
    at = {"age": [10, 14]}
    pd.testing.assert_frame_equal(bare.probabilities_at(at), result.probabilities_at(at))
    with pytest.raises(blm.DataError, match="without its data"):
        bare.decode()
    header, arrays = netcdf.read(path)
    assert "p17" not in str(header) and not any(name.startswith("column") for name in arrays)
    with h5py.File(path) as file:
        assert "observed_data" not in file
    assert_same(blm.load(path, panel), result)


def test_only_the_fitted_panel_can_be_attached():
    frame = fixture().panel.frame

    def attach(changed):
        return fixture("map", blm.Panel(changed, "pupil", "year", "copies", "school"))

    assert attach(frame[::-1].assign(more=1)).score() == pytest.approx(-2970.753108)
    with pytest.raises(blm.DataError, match="134 subjects, not 135"):
        attach(frame[4:])
    with pytest.raises(blm.DataError, match="not the panel"):
        attach(frame.assign(score=frame.score + 0.1 * (frame.index == 7)))


def test_a_fit_keeps_its_search_and_only_the_columns_that_it_uses(tmp_path):
    frame = small_frame().assign(name="Ada Lovelace", Age=np.arange(120) % 7)
    model = blm.LatentMarkov(2, blm.Categorical("y"), transition=blm.Transition(formula="age"))
    fit = blm.fit_ml(model, blm.Panel(frame, "id", "time", align="entry", fill="carry"), 3, seed=1)
    fit.save(tmp_path / "r.nc")
    loaded = blm.load(tmp_path / "r.nc")
    assert_same(loaded, fit)
    pd.testing.assert_frame_equal(loaded.panel.frame, frame.drop(columns="name"))
    assert (loaded.panel.align, loaded.panel.fill) == ("entry", "carry")
    pd.testing.assert_frame_equal(loaded.starts, fit.starts)
    np.testing.assert_array_equal(loaded.trace, fit.trace)
    xr.testing.assert_identical(loaded.boundary, fit.boundary)
    pd.testing.assert_frame_equal(loaded.summary(0.9, "sandwich"), fit.summary(0.9, "sandwich"))


DAYS = pd.to_datetime(["2020-01-01", "2021-06-01"])
COLUMNS = {
    "bool": pd.Series([True, False]),
    "uint64": pd.Series([1, 2**64 - 1], dtype="uint64"),
    "float16": pd.Series([0.1, 2], dtype="float16"),
    "float32": pd.Series([0.1, 2], dtype="float32"),
    "Int64": pd.Series([1, 2**60 + 1], dtype="Int64"),
    "boolean": pd.Series([True, False], dtype="boolean"),
    "text": pd.Series(["é/ü", "a\0b"]),
    "string": pd.Series(["01", "1"], dtype="string"),
    "object": pd.Series(["a", "b"], dtype=object),
    "mixed": pd.Series([1, "many"]),
    "decimal": pd.Series([decimal.Decimal("1.10"), decimal.Decimal(2)]),
    "ordered": pd.Series(pd.Categorical(["lo", "hi"], ["lo", "hi"], ordered=True)),
    "intervals": pd.Series(pd.cut([1, 7], [0, 5, 10])),
    "date": pd.Series([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)]),
    "datetime": pd.Series(DAYS.as_unit("s")),
    "zoned": pd.Series(DAYS.tz_localize("Europe/Rome")),
    "period": pd.Series(DAYS.to_period("M")),
    "duration": pd.Series(DAYS - DAYS[0]),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_columns_keep_their_types_and_gaps(tmp_path, kind):
    column = COLUMNS[kind]
    for values in (column, column.reindex([0, 1, 2])):
        about, array = columns._pack_column(values)
        netcdf.write(tmp_path / "r.nc", about, {"x": array}, {})
        about, arrays = netcdf.read(tmp_path / "r.nc")
        found = columns._unpack_column(about, arrays["x"])
        pd.testing.assert_series_equal(found, values, check_exact=True)


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([kind for kind in COLUMNS if kind != "float16"]),
    st.sampled_from(["y", "a/b", "a_b", " é ", ".", "x" * 300]),
    st.integers(1, 2),
    st.booleans(),
)
def test_any_labels_and_names_load_equal(tmp_path_factory, kind, name, states, data):
    frame, path = small_frame(states), tmp_path_factory.getbasetemp() / "labels.nc"
    frame[name] = COLUMNS[kind].take(frame.y).reset_index(drop=True)
    frame["a\tb"] = small_frame(3).y
    panel = blm.Panel(frame, "id", "time")
    fit = blm.fit_ml(blm.LatentMarkov(states, blm.Categorical([name, "a\tb"])), panel, starts=1)
    fit.save(path, data=data)
    assert_same(blm.load(path), fit, panel)
    assert len(xr.load_dataset(path, group="se", engine="h5netcdf")) == len(fit.se)


def test_other_programs_read_the_groups(tmp_path):
    posterior, fit, path = fixture("posterior"), fixture(), tmp_path / "r.nc"
    posterior.save(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        for source in (path, FIXTURES / "posterior_v1.nc"):
            opened = compat.arviz().from_netcdf(shutil.copy(source, tmp_path / f"c{source.name}"))
            for name, group in posterior._estimate.groups(data=True).items():
                found = compat.group(opened, name).reset_coords(drop=True)
                xr.testing.assert_equal(found, group.reset_coords(drop=True))
            assert compat.group(opened, "sample_stats").diverging.dtype == bool
    labelled = xr.load_dataset(path, group="observed_data", engine="h5netcdf")["score"]
    first = posterior.idata["observed_data"]["score"][0]
    assert labelled["score_subject"][0] == first["score_subject"]
    assert pd.Timestamp(labelled["score_occasion"].values[0]) == first["score_occasion"].values
    fit.save(path)
    for name in ("params", "se"):
        found = xr.load_dataset(path, group=name, engine="h5netcdf")
        xr.testing.assert_equal(found, getattr(fit, name))


def test_only_results_are_replaced_unasked(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("id,time")
    path.chmod(0o600)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fixture().save(path)
    assert path.read_text() == "id,time"
    fixture().save(path, overwrite=True)
    (tmp_path / "link").symlink_to(path)
    fixture("map").save(tmp_path / "link")
    assert blm.load(path).method == "map" and path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(OSError, match="Not an ordinary file"):
        fixture().save(tmp_path, overwrite=True)


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = Path(shutil.copy(FIXTURES / "map_v1.nc", tmp_path))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*map_v1"):
        fixture().save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == (FIXTURES / "map_v1.nc").read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.slow
def test_a_process_killed_while_writing_leaves_the_earlier_file(tmp_path):
    path = Path(shutil.copy(FIXTURES / "ml_v1.nc", tmp_path))
    # Past this limit, the system kills the process in the middle of its write.
    code = f"""if True:
        import resource, signal, bayeslm
        result = bayeslm.load({str(FIXTURES / "map_v1.nc")!r})
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        result.save({str(path)!r})
    """
    done = subprocess.run([sys.executable, "-B", "-c", code], cwd=Path(blm.__file__).parents[1])
    assert done.returncode == -signal.SIGXFSZ
    assert [partial.stat().st_size for partial in tmp_path.glob(".*.partial")] == [5000]
    assert blm.load(path).method == "ml"


def test_foreign_newer_and_absent_files(tmp_path):
    path = tmp_path / "r.nc"
    with pytest.raises(blm.DataError, match="no file"):
        blm.load(path)
    for write in (
        small_frame().to_csv,
        small_frame().to_pickle,
        lambda p: h5py.File(p, "w").close(),
    ):
        write(path)
        with pytest.raises(blm.DataError, match="not a saved bayeslm result"):
            blm.load(path)
    shutil.copy(FIXTURES / "map_v1.nc", path)
    with h5py.File(path, "a") as file:
        file.attrs["bayeslm_format"] = 2
    with pytest.raises(blm.DataError, match=r"version 2.*upgrade"):
        blm.load(path)


def test_truncated_and_corrupted_files(tmp_path):
    whole, path = (FIXTURES / "map_v1.nc").read_bytes(), tmp_path / "r.nc"
    for size in (0, 4, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(blm.DataError, match="damaged or incomplete"):
            blm.load(path)
    theta, refused = fixture("map")._estimate.theta, 0
    for at in [whole.index(theta.tobytes()), *range(8, len(whole), 2503)]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            # Some bytes are padding, or belong to the groups for other programs.
            np.testing.assert_array_equal(blm.load(path)._estimate.theta, theta)
        except blm.DataError:
            refused += 1
    assert refused > 3


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda h, a: h["model"].update(states=10**6), blm.ModelError, "limit on states"),
        (lambda h, a: h["model"].update(states=3), blm.DataError, "not those of its model"),
        (
            lambda h, a: h["model"]["initial"].update(formula="__import__('os').getcwd()"),
            blm.ModelError,
            "cannot be used",
        ),
        (
            lambda h, a: h["schema"]["terms"]["initial"].update(text="open('x')"),
            blm.ModelError,
            "cannot be used",
        ),
        (lambda h, a: h["model"]["initial"].update(formula="age"), blm.DataError, "covariates"),
        (lambda h, a: h["layout"]["parameters"].reverse(), blm.DataError, "parameters"),
        (lambda h, a: h["schema"].update(levels=3), blm.DataError, "damaged"),
        (lambda h, a: h.pop("loglik"), blm.DataError, "lacks 'loglik'"),
        (lambda h, a: a.update(se=a["se"][1:]), blm.DataError, "se has the shape"),
        (lambda h, a: a.update(theta=a["theta"] * np.nan), blm.DataError, "not numbers"),
        (lambda h, a: a.update(column0=a["column0"] + 1000), blm.DataError, "damaged"),
    ],
)
def test_contents_are_checked_even_under_a_right_checksum(tmp_path, change, error, message):
    header, arrays = netcdf.read(FIXTURES / "ml_v1.nc")
    change(header, arrays)
    netcdf.write(tmp_path / "r.nc", header, arrays, {})
    with pytest.raises(error, match=message):
        blm.load(tmp_path / "r.nc")
