import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.cli import output
from bayeslm.cli.formats import as_csv, as_json
from bayeslm.cli.model_file import read_model_file


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def rows(text):
    return pd.read_csv(io.StringIO(text))


@pytest.fixture
def fit(run):
    model = read_model_file(Path("model.toml")).model
    found = blm.fit_ml(model, blm.read_panel("panel.csv"), seed=1)
    found.save("fit.nc")
    found.save("bare.nc", data=False)
    return found


def test_json_holds_what_the_library_gives(run, fit):
    done = run("fit model.toml --json panel.csv")
    assert (done.status, done.err) == (0, "")
    ((method, found),) = strict(done.out).items()
    assert method == "ml" and not found["simulated"]
    for name in ("loglik", "n_params", "n_subjects", "aic", "bic", "converged", "warnings"):
        assert found[name] == getattr(fit, name)
    assert found["params"]["transition"] == fit.params.transition.values.tolist()
    assert found["se"]["initial"] == fit.se.initial.values.tolist()
    assert found["dims"]["response_y"] == ["state", "y_level"]
    assert found["coords"]["y_level"] == ["no", "yes"]


def test_all_methods_with_flat_priors(run):
    done = run("fit model.toml panel.csv --method all --flat --draws 40 --chains 2 --json")
    found = strict(done.out)
    assert list(found) == ["ml", "map", "posterior"]
    assert found["map"]["loglik"] == pytest.approx(found["ml"]["loglik"], abs=1e-3)
    assert found["posterior"]["diagnostics"]["draws"] == 40
    assert not found["ml"]["warnings"] and "ESS" in str(found["posterior"]["warnings"])
    assert done.err.splitlines() == [
        f"bayeslm: warning: {message}" for message in found["posterior"]["warnings"]
    ]


def test_demo_prints_the_estimates_beside_the_truth(run):
    lines = run("demo --draws 100 --chains 2").out.splitlines()
    assert "SIMULATED" in lines[0]
    first = [line.split() for line in lines].index(["truth", "ml", "map", "posterior"]) + 1
    table = np.array([line.split()[-4:] for line in lines[first:]], dtype=float)
    assert table.shape == (12, 4) and np.ptp(table, axis=1).max() < 0.08


@pytest.mark.parametrize("command", ["fit", "select --states 2"])
def test_a_simulated_panel_is_called_so(run, command):
    assert "SIMULATED" in run(f"{command} design.toml --quiet").out
    assert '"simulated": true' in run(f"{command} design.toml --json").out
    assert "SIMULATED" not in run(f"{command} design.toml panel.csv").out


def test_a_warning_is_one_line_and_said_once(run):
    frame = pd.read_csv("panel.csv")
    frame.assign(time=frame.time**2).to_csv("uneven.csv", index=False)
    done = run("select model.toml uneven.csv --states 2 --quiet")
    assert done.err.count("\n") == 1 and "unevenly spaced" in done.err
    done = run("fit model.toml uneven.csv --method all --draws 10 --chains 1 --json")
    assert done.err.count("unevenly spaced") == 1
    assert all("unevenly" in found["warnings"][0] for found in strict(done.out).values())


def test_flags_replace_the_reading_options(run, fit):
    frame = pd.read_csv("panel.csv").rename(columns={"id": "élève", "time": "wave"})
    gaps = frame[frame.wave == 5].assign(wave=6, y=["-9", "refused"] * 100)
    pd.concat([frame, gaps]).assign(n=2).to_csv("odd.txt", sep="\t", encoding="cp1252", index=False)
    Path("model.toml").write_text('[data]\nid = "other"\n' + Path("model.toml").read_text())
    flags = "--id élève --time wave --weights n --sep tab --encoding cp1252 --na-values=-9,refused"
    found = strict(run(f"fit model.toml odd.txt {flags} --json").out)["ml"]
    assert found["loglik"] == pytest.approx(2 * fit.loglik)


def test_select(run, fit):
    found = strict(run("select model.toml panel.csv --states 1-2,3 --starts 3 --json --out o").out)
    assert [row["states"] for row in found["candidates"]] == [1, 2, 3]
    assert found["best"]["bic"] == pytest.approx(fit.bic)
    assert blm.load("o/best.nc").model.states == 2
    assert len(pd.read_csv("o/selection.csv")) == 3
    assert Path("o/selection.png").read_bytes().startswith(b"\x89PNG")


def test_decode(run, fit):
    for source in ("fit.nc", "bare.nc panel.csv", "model.toml panel.csv"):
        pd.testing.assert_frame_equal(
            rows(run(f"decode {source}").out), fit.decode(), check_dtype=False
        )
    assert run("decode fit.nc --method local --out states.csv").out == ""
    assert pd.read_csv("states.csv").state.tolist() == fit.decode(method="local").state.tolist()
    run("decode bare.nc").fails("saved without its data")
    run("decode fit.nc --out states.csv").fails("--overwrite")


def test_a_result_without_data_remembers_how_its_panel_was_read(run, fit):
    frame = pd.read_csv("panel.csv").rename(columns={"id": "who"}).iloc[2:]
    frame.to_csv("late.csv", index=False)
    late = blm.fit_ml(fit.model, blm.Panel(frame, "who", "time", align="entry"), starts=1)
    late.save("late.nc", data=False)
    found = rows(run("decode late.nc late.csv").out)
    pd.testing.assert_frame_equal(found, late.decode(), check_dtype=False)


def test_simulate(run, fit):
    assert run("simulate design.toml").out.encode() == Path("panel.csv").read_bytes()
    assert run("simulate design.toml --seed 2").out != run("simulate design.toml").out
    assert rows(run("simulate design.toml --subjects 7 --times 3").out).shape == (21, 4)
    assert rows(run("simulate bare.nc --subjects 7").out).shape == (35, 4)
    drawn = blm.simulate(fit.model, fit.params, fit.panel, seed=3).frame
    assert rows(run("simulate fit.nc --seed 3").out).y.tolist() == drawn.y.tolist()
    run("simulate model.toml").fails("no [simulate] table")
    run("simulate fit.nc --subjects 1000000000").fails("limit")


def test_summary(run, fit):
    assert run("summary bare.nc").out == run("fit model.toml panel.csv").out
    assert list(strict(run("summary fit.nc bare.nc --json").out)) == ["ml", "ml_2"]
    run("summary panel.csv").fails("not a saved bayeslm result")


def test_out_writes_result_tables_and_plots(run, fit):
    assert run("fit model.toml panel.csv --out new/folder").status == 0
    written = {path.name for path in Path("new/folder").iterdir()}
    assert written == {
        x for x in output.result_files("ml") if "classes" not in x and "groups" not in x
    }
    assert blm.load("new/folder/ml.nc").loglik == fit.loglik
    table = pd.read_csv("new/folder/ml_estimates.csv", index_col="parameter")
    pd.testing.assert_series_equal(table.estimate, fit.summary().estimate)


@pytest.mark.slow
def test_out_for_all_methods_of_a_model_with_classes(run):
    Path("m.toml").write_bytes(
        (Path(__file__).parents[2] / "models/extensions/mover_stayer.toml").read_bytes()
    )
    assert run("fit m.toml --method all --draws 50 --chains 2 --out o").status == 0
    names = [name for method in ("ml", "map", "posterior") for name in output.result_files(method)]
    names = [name for name in names if "groups" not in name]
    assert {path.name for path in Path("o").iterdir()} == {*names, *output.COMPARISON_FILES}


def test_out_is_checked_before_the_run(run, monkeypatch):
    Path("o").mkdir()
    Path("o/ml_states.csv").write_text("mine")
    with monkeypatch.context() as patch:
        patch.setattr(blm, "fit_ml", lambda *_, **__: pytest.fail("it ran"))
        run("fit design.toml --out o").fails("ml_states.csv exists")
        run("fit design.toml --out panel.csv").fails("not a folder")
        run("fit design.toml --out panel.csv/inside").fails("cannot write")
    assert Path("o/ml_states.csv").read_text() == "mine"
    monkeypatch.setattr(output, "write_pictures", lambda *_: None)
    assert run("fit design.toml --out o --overwrite").status == 0
    assert len(pd.read_csv("o/ml_states.csv")) == 1000


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_exported_text_is_never_a_formula(dtype):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "a;=1", "a\r=1", "-2.5", "a-b"]
    table = pd.DataFrame({"=x": pd.Series(texts, dtype=dtype), "n": -1.5})
    found = rows(as_csv(table))
    assert found["'=x"].tolist() == [
        *("'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "' =1", "a;'=1", "a\r'=1", "-2.5", "a-b")
    ]
    assert (found.n == -1.5).all()


def test_json_has_no_nan():
    value = {"x": np.array([np.nan, np.inf, 1]), "t": pd.to_datetime(["2020-01-02"])}
    assert strict(as_json(value)) == {"x": [None, None, 1], "t": ["2020-01-02T00:00:00"]}
