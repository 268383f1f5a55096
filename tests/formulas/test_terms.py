import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, FitWarning, ModelError
from bayeslm.formulas import Terms, terms

pytestmark = pytest.mark.filterwarnings("error")
RICH = "scale(x) + poly(z, 2):g + bs(log(income), df=5) + cr(v, df=3) + C(k, Treatment(2))"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(50), 4),
            "time": np.tile([1, 2, 3, 4], 50),
            "w": np.repeat(rng.integers(0, 4, 50), 4),
            **{name: rng.normal(size=200) for name in "xzv"},
            "income": rng.lognormal(10, size=200),
            "g": rng.choice(["a", "b", "c"], 200),
            "h": rng.choice(["u", "v"], 200),
            "k": rng.integers(1, 4, 200),
        }
    )


def learn(text, frame, start=0, **options):
    panel = Panel(frame, "id", "time", **options)
    cells = np.flatnonzero(panel.grid.occasion >= start)
    terms = Terms.learn(text, panel, cells)
    return terms, terms.matrix(panel, cells)


@pytest.mark.parametrize(
    "text",
    [
        "x + g + C(k) + I((z - 50)**2 / 100) + np.log(income)",
        "g*h*x",
        "g:h",
        "x:g",
        "g/x",
        "h + g:h + x:g:h",
        "(x + z + g)**2 - x:z",
        "scale(x) + center(z) + poly(income, 3)",
        "bs(x, df=6) + bs(z, knots=[0], degree=2)",
        "cr(x, df=4, constraints='center')",
    ],
)
def test_columns_equal_those_of_formulaic(frame, text):
    from formulaic import model_matrix

    terms, values = learn(text, frame)
    expected = model_matrix(text, frame).drop(columns="Intercept")
    assert sorted(terms.names) == sorted(expected.columns)
    assert_allclose(values, expected[list(terms.names)], atol=1e-10)
    assert_allclose(terms.mean, values.mean(axis=0), atol=1e-10)
    assert_allclose(terms.sd, values.std(axis=0))


def test_names_are_in_the_order_written(frame):
    assert learn("x:h + z + h + x", frame)[0].names == ("x:h[T.v]", "z", "h[T.v]", "x")


def test_reference_and_level_order(frame):
    assert learn("C(g, reference='b')", frame)[0].levels == {"C(g, reference='b')": list("bac")}
    ordered = frame.assign(g=pd.Categorical(frame.g, ["c", "none", "a", "b"], ordered=True))
    assert learn("g", ordered)[0].names == ("g[T.a]", "g[T.b]")


def test_comparisons_and_awkward_names(frame):
    text = "I(g == 'a') + I(k in [1, 3]) + I((x > 0) & (`my (z)` < 0)) + `my (z)`"
    _, values = learn(text, frame.rename(columns={"z": "my (z)"}))
    expected = [frame.g == "a", frame.k != 2, (frame.x > 0) & (frame.z < 0), frame.z]
    assert_array_equal(values, np.column_stack(expected))


def test_lags_stay_within_the_subject(frame):
    terms, values = learn("lag(x) + lag(z, 2) + lag(h)", frame.sample(frac=1, random_state=1), 2)
    by_id = frame.groupby("id")
    expected = np.column_stack([by_id.x.shift(1), by_id.z.shift(2), by_id.h.shift(1) == "v"])
    assert_array_equal(values, expected[frame.time > 2])
    chosen = pd.DataFrame({"lag(x)": [1], "lag(z, 2)": [2], "lag(h)": ["v"]})
    assert terms.matrix_at(chosen).tolist() == [[1, 2, 1]]


def test_weights_are_copies(frame):
    copies = frame.loc[frame.index.repeat(frame.w)]
    copies = copies.assign(id=copies.id * 10 + copies.groupby(level=0).cumcount())
    unheard = frame.assign(g=frame.g.mask(frame.w == 0, "new"), v=frame.v.mask(frame.w == 0))
    weighted, values = learn(RICH, unheard, weights="w")
    expanded, _ = learn(RICH, copies)
    assert weighted.names == expanded.names
    assert np.isfinite(values).all()
    assert_allclose(values[frame.w > 0], expanded.matrix_at(frame[frame.w > 0]), atol=1e-10)
    assert_allclose([weighted.mean, weighted.sd], [expanded.mean, expanded.sd], atol=1e-10)


def test_new_data_gets_the_learned_state(frame):
    terms, values = learn(RICH, frame)
    new = Panel(frame[frame.id == 3].astype({"k": float}), "id", "time")
    assert_allclose(terms.matrix(new, np.arange(4)), values[12:16])
    assert terms.matrix(new, []).shape == terms.matrix_at(frame[:0]).shape == (0, values.shape[1])


def test_blocks_change_nothing(frame, monkeypatch):
    many = pd.concat([frame.assign(id=frame.id + 50 * i, x=frame.x + i) for i in range(50)])
    whole, expected = learn(RICH, many)
    monkeypatch.setattr(terms, "_BLOCK_ENTRIES", 1)
    pieces, values = learn(RICH, many)
    assert_allclose(values, expected)
    assert_allclose([pieces.mean, pieces.sd], [whole.mean, whole.sd], atol=1e-12)


def test_json_pickle_and_threads(frame):
    terms, values = learn(RICH, frame)
    stored = json.loads(json.dumps(terms.to_dict(), allow_nan=False))
    copies = [Terms.from_dict(stored), pickle.loads(pickle.dumps(terms)), terms, terms]
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(lambda each: each.matrix_at(frame), copies):
            assert_array_equal(result, values)


def test_stored_terms_are_checked_again(frame):
    stored = learn(RICH, frame)[0].to_dict()
    with pytest.raises(ModelError, match="not allowed"):
        Terms.from_dict(stored | {"text": "open(x)"})
    for damage in ({"names": ["x"]}, {"sd": [1]}, {"states": {}}, {"levels": {}}, {"levels": 1}):
        with pytest.raises(DataError, match="damaged"):
            Terms.from_dict(stored | damage)


def test_a_missing_covariate_is_named_or_carried(frame):
    gap = frame.drop(index=6)
    with pytest.raises(DataError, match=r"'x' is missing for subject 1 at time 3.*fill=\"carry\""):
        learn("scale(x)", gap)
    with pytest.raises(DataError, match="'g' is missing for subject 1 at time 3"):
        learn("C(g)", gap)
    assert learn("x", gap, fill="carry")[1][6] == frame.x[5]


@pytest.mark.parametrize("fill", [None, "carry"])
def test_a_late_entrants_lag_suggests_entry(frame, fill):
    with pytest.raises(DataError, match=r"'lag\(x\)' is missing for subject 1.*align=\"entry\""):
        learn("lag(x)", frame.drop(index=4), start=1, fill=fill)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("incom", "Did you mean 'income'"),
        ("log(k - 1)", r"'log\(k - 1\)' is -inf for subject"),
        ("I(log(x) > 0)", r"'log\(x\)' is nan"),
        ("log(g)", "'g' must be a number"),
        ("x + one", "'one' is constant"),
        ("scale(one)", "'one' is constant"),
        ("C(one)", "is constant"),
        ("x + income + I(income / 1000)", "collinear with 'income' where"),
        ("x + v + z + I(1e9 * x - 1e8 * z + 5)", "collinear with 'x', 'z' where"),
        ("poly(k, 3)", "more distinct values"),
        ("bs(k, df=9)", "knots"),
        ("C(g, reference='z')", "not among its levels"),
        ("day", "dates"),
        ("C(x):C(z)", "limit on columns"),
    ],
)
def test_faulty_covariates_are_named(frame, text, message):
    with pytest.raises(DataError, match=message):
        learn(text, frame.assign(one=0.1, day=pd.Timestamp("2020")))


def test_the_rank_check_is_free_of_scale(frame):
    terms, _ = learn("I(x / 1e12) + I(z * 1e12) + I(time + 2000) + I((time + 2000)**2)", frame)
    assert_allclose(terms.sd[:2], [frame.x.std(ddof=0) / 1e12, frame.z.std(ddof=0) * 1e12])


def test_new_data_outside_what_was_learned(frame):
    terms, _ = learn("g + bs(x, df=4)", frame)
    with pytest.raises(DataError, match="level 'd' for row 1"):
        terms.matrix_at(pd.DataFrame({"g": ["d"], "x": [0]}))
    with pytest.raises(DataError, match="'x' is 99 for row 1, outside the bounds"):
        terms.matrix_at(pd.DataFrame({"g": ["a"], "x": [99]}))
    straight, _ = learn("cr(x, df=3, extrapolation='extend')", frame)
    far = straight.matrix_at(pd.DataFrame({"x": [10, 20, 30]}))
    assert_allclose(far[1], (far[0] + far[2]) / 2)


def test_numbers_held_as_text_warn(frame):
    with pytest.warns(FitWarning, match="text because of 'unknown'"):
        learn("age", frame.assign(age=(frame.id % 9).astype(str).replace("0", "unknown")))


def test_no_cells_and_too_many(frame, monkeypatch):
    with pytest.raises(DataError, match="no occasion"):
        learn("x", frame, start=4)
    monkeypatch.setattr(terms, "MAX_MATRIX_ENTRIES", 399)
    with pytest.raises(DataError, match="limit on a covariate matrix"):
        learn("x + z", frame)
