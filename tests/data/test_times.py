"""Waves that nobody attended, times that are each subject's own, and the warnings that are kept."""

import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslm as blm
from bayeslm import errors
from bayeslm.data.spacing import uneven_gaps
from bayeslm.likelihood.binding import bind

pytestmark = pytest.mark.filterwarnings("error::bayeslm.FitWarning")
MODEL = blm.LatentMarkov(2, blm.Categorical("y"))
TRUTH = {
    "initial": [0.6, 0.4],
    "transition": [[0.85, 0.15], [0.2, 0.8]],
    "response_y": [[0.88, 0.12], [0.15, 0.85]],
}
WAVES = [f"wave{t}" for t in range(1, 7)]


@pytest.fixture(scope="module")
def full():
    return blm.simulate(MODEL, TRUTH, n_subjects=400, n_times=6, seed=1).frame[["id", "time", "y"]]


@pytest.fixture(scope="module")
def cut(full):
    return full[~full.time.isin([3, 4])]


def declared(frame, labels=("wave0", *WAVES, "wave7"), ordered=True):
    return frame.assign(time=pd.Categorical.from_codes(frame.time, labels, ordered=ordered))


def said(frame, model=MODEL, **options):
    """The notes of the bound model, which must be just the warnings that were issued."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = bind(model, blm.Panel(frame, "id", "time", **options)).notes
    assert notes == [str(x.message) for x in caught if x.category is blm.FitWarning]
    return notes


def test_declared_waves_equal_empty_rows(full, cut, tmp_path):
    empty = declared(full.assign(y=full.y.mask(full.time.isin([3, 4]))))
    ours, right = (
        blm.fit_ml(MODEL, blm.Panel(frame, "id", "time"), starts=2, seed=1)
        for frame in (declared(cut), empty)
    )
    ours.save(tmp_path / "fit.nc")
    for fit in (ours, blm.load(tmp_path / "fit.nc")):
        assert fit.panel.times.tolist() == WAVES
        assert fit.score() == pytest.approx(right.loglik)
        for method in ("decode", "forecast", "state_shares"):
            pd.testing.assert_frame_equal(getattr(fit, method)(), getattr(right, method)())
    drawn = blm.simulate(MODEL, ours.params, ours.panel, seed=1)
    assert (drawn.times.tolist(), len(drawn.frame)) == (WAVES, len(cut))
    for kind in ("parametric", "subject"):
        one, other = (blm.bootstrap(fit, 3, kind, 1).replicates for fit in (ours, right))
        assert_allclose(one["transition"], other["transition"], atol=1e-6)


def test_a_result_of_the_first_release_keeps_its_steps(tmp_path):
    path = Path(__file__).with_name("released_without_empty_waves.nc")
    fit = blm.load(path)
    fit.save(tmp_path / "again.nc")
    for result in (fit, blm.load(tmp_path / "again.nc")):
        assert result.panel.times.tolist() == ["wave1", "wave2", "wave5", "wave6"]
        assert result.score() == pytest.approx(-203.6398415291544, rel=1e-12)
        assert result.decode()["p_2"].sum() == pytest.approx(129.6428512989226)
        assert result.forecast()["p_2"].size == 80
    frame = fit.panel.frame
    panel = blm.Panel(frame.assign(time=frame.time.cat.set_categories(WAVES)), "id", "time")
    with pytest.warns(blm.FitWarning, match="no steps for the empty waves 'wave3', 'wave4'"):
        assert blm.load(path, panel).score() == pytest.approx(-203.6398415291544, rel=1e-12)


def test_an_enum_declares_its_waves():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"id": [1, 1], "time": pl.Series(["z", "a"], dtype=pl.Enum(list("zmab")))})
    assert blm.Panel(frame, "id", "time").times.tolist() == ["z", "m", "a"]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_declare_waves(cut, tmp_path, suffix):
    path, labels = tmp_path / f"p.{suffix}", {"time": dict(enumerate(WAVES, 1)) | {9: "unknown"}}
    if suffix == "dta":
        cut.to_stata(path, write_index=False, value_labels=labels)
    else:
        pytest.importorskip("pyreadstat").write_sav(cut, str(path), variable_value_labels=labels)
    assert blm.read_panel(path, time="TIME").times.tolist() == WAVES


@pytest.mark.parametrize("align", ["first", "entry"])
def test_an_empty_wide_wave_is_a_step(align):
    wide = pd.DataFrame({"a": [0, 1], "b": np.nan, "c": [1, 1]})
    panel = blm.Panel.from_wide(wide, {"y": list("abc")}, times=["x", "m", "z"], align=align)
    assert panel.times.tolist() == ["x", "m", "z"]


@pytest.mark.parametrize(
    ("labels", "uneven"),
    [
        ("wave1 wave2 wave5 wave6", True),
        ("wave8 wave9 wave10", False),
        ("1 2 5", True),
        ("-2 -1 0 1", False),
        ("-1 0 2", True),
        ("W01 W02 W04", True),
        ("y2000 y2002 y2004", False),
        ("t0.5 t1 t1.5 t2", False),
        ("t0.5 t1.0 t2.0", True),
        ("2019Q3 2019Q4 2020Q1", False),
        ("2019Q2 2019Q3 2020Q1", True),
        ("2019Q1 2019Q2 2020Q1 2020Q2", True),
        ("Q3-2019 Q4-2019 Q1-2020", False),
        ("2019-11 2019-12 2020-01", False),
        ("2019-11 2019-12 2020-02", True),
        ("2019m10 2019m11 2020m1", True),
        ("2019.1 2019.2 2020.1 2020.2", False),
        ("2020-W52 2020-W53 2021-W01", False),
        ("2020-W52 2020-W53 2021-W03", True),
        ("1998/99 1999/00 2000/01", False),
        ("1998/99 1999/00 2001/02", True),
        ("y1w1 y1w2 y2w1 y2w2", False),
        ("y1w1 y1w2 y2w2 y3w1", True),
        ("baseline month3 month6 month12", True),
        ("pre mid post", False),
    ],
)
def test_numbered_text_has_a_spacing(labels, uneven):
    assert uneven_gaps(labels.split()) is uneven


def test_text_and_unordered_waves_warn_like_numbers(cut):
    (numbers,) = said(cut)
    assert "unevenly spaced" in numbers
    assert said(cut.assign(time="wave" + cut.time.astype(str))) == [numbers]
    assert said(declared(cut, ordered=False)) == [numbers]
    assert said(declared(cut, list("abcdefg"), ordered=False))[1:] == [numbers]
    assert said(declared(cut[cut.time != 1][lambda x: x.time != 6], ordered=False)) == [numbers]


@pytest.mark.parametrize("align", ["first", "entry"])
@pytest.mark.parametrize("days", ["jitter", "one day late", "random gaps", "dates", "a few late"])
def test_own_visit_days_are_recognised(full, days, align):
    rng, n = np.random.default_rng(0), len(full)
    gaps = pd.Series(rng.integers(1, 15, n)).groupby(full.id).cumsum()
    time = {
        "jitter": 30 * full.time + rng.integers(-3, 4, n),
        "one day late": 30 * full.time + rng.integers(2, size=n),
        "random gaps": gaps,
        "dates": pd.Timestamp("2020") + pd.to_timedelta(gaps + full.id // 4, unit="D"),
        "a few late": 30 * full.time + rng.integers(9, size=n) * (rng.random(n) < 0.03),
    }[days]
    (note,) = said(full.assign(time=time), align=align)
    assert "its own times" in note and 'align="visits"' in note


def test_shared_waves_are_not_own_days(full):
    poor = full[np.random.default_rng(0).random(len(full)) < 0.3]
    assert said(poor) == []
    assert said(full.assign(time=full.time + full.id % 30), align="entry") == []
    (note,) = said(poor.assign(time=2**poor.time))
    assert "unevenly spaced" in note


@pytest.mark.parametrize("family", [blm.Categorical, blm.Gaussian, blm.Poisson])
def test_a_repeated_outcome_is_named(full, family):
    frame = full.assign(once=full.id % 3)
    model = blm.LatentMarkov(2, [blm.Categorical("y"), family("once")])
    (note,) = said(frame, model)
    assert "'once' never changes within a subject" in note
    assert said(frame.assign(once=frame.once.where(frame.time == 6)), model) == []
    assert said(frame.assign(once=frame.once.mask(frame.index == len(frame) - 1, 0)), model) == []
    assert said(frame.query("id < 4 and time < 4"), model) == []


def test_indicators_of_gaps_may_be_constant(full):
    frame = full.assign(z=full.y.where(full.id % 2 == 0))
    model = blm.LatentMarkov(2, [blm.Categorical(["y", "z"]), blm.Missingness("z")])
    assert said(frame, model) == []


def test_warnings_of_the_file_the_panel_and_the_model_are_kept(tmp_path):
    rows = [f"{i},{t},{y}" for i in range(3) for t, y in (("pre", i), ("post", 99))]
    (tmp_path / "p.csv").write_text("\n".join(["id,time,y", *rows, "Total,,3"]))
    with pytest.warns(blm.FitWarning) as caught:
        panel = blm.read_panel(tmp_path / "p.csv")
        notes = bind(MODEL, panel).notes
    assert notes == [str(x.message) for x in caught]
    assert len(notes) == 3 and panel.warnings == notes[:2]


def test_notes_stay_in_their_thread():
    both, found = threading.Barrier(2, timeout=10), {}

    def work(name):
        with errors.noting(silent=True) as found[name]:
            both.wait()
            errors.warn(name)
            both.wait()

    threads = [threading.Thread(target=work, args=(name,)) for name in "ab"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {"a": ["a"], "b": ["b"]}
