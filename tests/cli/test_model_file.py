"""Reading model files: the right panel, or an error of the package's own."""

import copy
import datetime
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeslm import DataError, LatentMarkov, ModelError
from bayeslm.cli.model_file import from_tables, read_model_file

MODEL = '[model]\nstates = 1\nmeasurement = [{ family = "categorical", items = ["y"] }]\n'
PARAMS = "params = { initial = [1], transition = [[1]], response_y = [[0.5, 0.5]] }\n"
DESIGN = f"{MODEL}[simulate]\nsubjects = 600\ntimes = 3\n{PARAMS}"


def read(folder, text, encoding="utf-8"):
    (folder / "m.toml").write_text(text, encoding=encoding)
    return read_model_file(folder / "m.toml")


def test_file_is_relative_to_the_model_file_and_data_replaces_it(tmp_path):
    (tmp_path / "wide.csv").write_text("y1,y2\n0,1\n1,1\n")
    (tmp_path / "other.csv").write_text("y1,y2\n0,1\n")
    source = read(tmp_path, f'{DESIGN}[data]\nfile = "wide.csv"\nwide = {{ y = ["y1", "y2"] }}')
    assert not source.simulates(None)
    assert source.panel().frame.y.tolist() == [0, 1, 1, 1]
    assert source.panel(tmp_path / "other.csv").frame.y.tolist() == [0, 1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_editors(tmp_path, encoding):
    text = MODEL.replace('"y"', '"é"').replace("\n", "\r\n")
    assert read(tmp_path, text, encoding).model.measurement[0].items == ("é",)


def test_covariates_follow_their_distributions_and_levels(tmp_path):
    covariates = """clusters = 40
    [simulate.covariates]
    a = { distribution = "normal", mean = 50, sd = 10, per = "occasion" }
    b = { distribution = "bernoulli", p = 0.2 }
    c = { distribution = "choice", values = ["n", "s"], p = [0.9, 0.1] }
    u = { distribution = "uniform", low = 2, high = 3, per = "cluster" }
    [data]
    cluster = "school"
    """
    source = read(tmp_path, DESIGN + covariates)
    frame = source.panel().frame
    pd.testing.assert_frame_equal(frame, source.panel().frame)
    assert (frame.a.mean(), frame.a.std()) == pytest.approx((50, 10), abs=1)
    assert (frame.b.mean(), (frame.c == "n").mean()) == pytest.approx((0.2, 0.9), abs=0.06)
    assert frame.groupby("id")[["a", "b", "c"]].nunique().max().tolist() == [3, 1, 1]
    assert frame.u.between(2, 3).all() and frame.u.nunique() == frame.school.nunique() == 40


def test_a_lagged_response_starts_from_its_distribution(tmp_path):
    text = """
    [model]
    states = 1
    measurement = [{ family = "rasch", items = ["y"], formula = "lag(y)" }]
    [simulate]
    subjects = 500
    times = ["before", "after"]
    covariates.y = { distribution = "bernoulli" }
    [simulate.params]
    initial = [1]
    transition = [[1]]
    ability = [0]
    difficulty_y = 15
    response_y_coef = [30]
    """
    panel = read(tmp_path, text).panel()
    assert panel.times.tolist() == ["before", "after"]
    assert (panel.frame.groupby("id").y.nunique() == 1).all() and panel.frame.y.nunique() == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"no \[model\]"),
        ("states = 2", "under the heading"),
        (MODEL + "[simulation]", "Did you mean 'simulate'"),
        (MODEL + "transitions = {}", "Did you mean 'transition'"),
        (MODEL + '[data]\nweight = "n"', "Did you mean 'weights'"),
        (MODEL + "[data]\nid = 3", "id must be text"),
        (MODEL + '[data]\nfile = "a"\ndataset = "psid"', "keep one"),
        (MODEL + '[data]\ndataset = "pisd"', "Did you mean 'psid'"),
        (MODEL + '[data]\ndataset = "psid"\nna_values = 9', "applies to a data file"),
        (MODEL + '[data]\nfile = "C:\\data.csv"', "single quotes"),
        (MODEL + '[data]\nfile = "a\\u0000"', "not a path"),
        pytest.param("x = " + "[" * 5000 + "]" * 5000, "TOML|nested", id="deep list"),
        pytest.param(MODEL + "a" + ".a" * 2000 + " = 1", "TOML|nested", id="deep key"),
        pytest.param(MODEL + "quadrature = " + "9" * 400, "64 bits", id="long number"),
        (MODEL + "[simulate]\nsubjects = 3", "needs the key 'times'"),
        (DESIGN + "sead = 2", "Did you mean 'seed'"),
        (DESIGN.replace("times = 3", "times = 1_000_000_000_000"), "limit"),
        (DESIGN.replace("times = 3", 'times = [1, "a"]'), "of one kind"),
        (DESIGN.replace("[[1]]", "[[1], 2]"), "'transition' must be"),
        (DESIGN + 'covariates.x = { distribution = "norml" }', "Did you mean 'normal'"),
        (DESIGN + 'covariates.x = { distribution = "normal", sd = -1 }', "above 0"),
        (DESIGN + 'covariates.x = { distribution = "normal", per = "cluster" }', "number of clus"),
        (DESIGN + 'covariates.x = { distribution = "choice", values = [1], p = [2] }', "sum to 1"),
        (DESIGN + 'covariates.id = { distribution = "normal" }', "rename"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises((DataError, ModelError), match=message):
        read(tmp_path, text).panel()


@pytest.mark.parametrize(
    "text",
    [
        DESIGN.replace('["y"]', '["y"], levels = []'),
        DESIGN.replace("categorical", "poisson").replace("[[0.5, 0.5]]", "[1e30]"),
    ],
    ids=["no levels", "huge mean count"],
)
def test_impossible_truths_are_refused(tmp_path, text):
    with pytest.raises(ModelError):
        read(tmp_path, text).panel()


def places(value):
    """Every table or list in ``value`` with each of its keys; of a list, the first two."""
    for key in value if isinstance(value, dict) else range(min(len(value), 2)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def small(path):
    tables = tomllib.loads(path.read_text())
    tables["simulate"] |= {"subjects": 12} | (
        {"clusters": 3} if "clusters" in tables["simulate"] else {}
    )
    return tables


FOLDER = Path(__file__).parents[2] / "models"
SEEDS = [small(p) for p in [*sorted(FOLDER.glob("extensions/*")), FOLDER / "physics_interest.toml"]]
KEYS = """states measurement initial transition clusters priors quadrature family items levels
    by_time formula link pattern breaks design inequalities order monotone discrimination logits
    covariance random_intercept outer_states occasions classes stayers dynamic distribution alpha mu
    sigma per p values mean sd low high subjects times seed params id time cluster wide align"""
WORDS = """categorical ordinal rasch marginal gaussian poisson missingness dropout global probit
    linear difference stationary uniform upper equal identity Dirichlet Normal normal choice
    occasion cluster id time a age lag(a) C(time) true_state"""
SCALARS = st.sampled_from(
    [
        *(-1, 0, 1, 2, 3, 7, 2**62, 0.5, -1e308, 1e308, float("inf"), float("nan"), True, False),
        *("", " ", "\0", "é/", "x +", *WORDS.split()),
        *(datetime.date(1, 1, 1), datetime.time(1), datetime.datetime(2020, 1, 1)),
        datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC),
    ]
)
NAMES = st.sampled_from(KEYS.split())
VALUES = SCALARS | st.recursive(
    SCALARS, lambda x: st.lists(x, max_size=3) | st.dictionaries(NAMES, x, max_size=3), max_leaves=6
)
seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def damage(tables, data):
    tables = copy.deepcopy(tables)
    for _ in range(data.draw(st.integers(1, 2))):
        found = list(places(tables))
        holder, key = found[data.draw(st.integers(0, len(found) - 1))]
        if isinstance(holder, dict) and data.draw(st.booleans()):
            key = data.draw(NAMES)
        holder[key] = data.draw(VALUES)
    return tables


@pytest.mark.filterwarnings("ignore")
@seeded
@given(st.sampled_from(SEEDS), st.data())
def test_a_damaged_file_gives_a_panel_or_a_clear_error(tables, data):
    try:
        source = from_tables(damage(tables, data), Path("m.toml"))
        panel = source.panel()
    except (DataError, ModelError) as error:
        assert str(error)
    else:
        assert len(panel.ids) == source.design.subjects


@seeded
@given(st.sampled_from(SEEDS), st.data())
def test_a_damaged_model_is_refused_or_survives_a_round_trip(tables, data):
    try:
        model = LatentMarkov.from_dict(damage(tables["model"], data))
    except (DataError, ModelError) as error:
        assert str(error)
    else:
        assert LatentMarkov.from_dict(model.to_dict()) == model


@settings(seeded, max_examples=100)
@given(st.integers(0, len(DESIGN)), st.integers(0, 5), st.binary(max_size=4))
def test_damaged_bytes(tmp_path_factory, at, cut, extra):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(DESIGN.encode()[:at] + extra + DESIGN.encode()[at + cut :])
    try:
        model = read_model_file(path).model
    except (DataError, ModelError) as error:
        assert str(error).startswith(str(path))
    else:
        assert model.states >= 1
