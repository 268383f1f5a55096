import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayeslm.data.items import encode_item, learn_levels, numeric_item
from bayeslm.data.labels import from_json, to_json
from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan


def panel_of(values, weights=1):
    frame = pd.DataFrame({"id": np.arange(len(values)) + 1, "time": 1, "y": values, "w": weights})
    return Panel(frame, "id", "time", "w")


@pytest.mark.parametrize(
    "levels",
    [[0, 1, 2], [1, 2, 3], [10, 20, 40], [0.5, 1.5, 2.5], [False, True], ["a2", "a10", "None"]],
)
def test_any_coding_gives_the_same_codes(levels):
    panel = panel_of([levels[1], None, *levels[::-1]])
    learned = learn_levels(panel, "y")
    assert [(type(v), v) for v in learned] == [(type(v), v) for v in levels]
    codes = encode_item(panel, "y", learned)
    assert codes.dtype == np.int16
    assert codes.tolist() == [1, -1, *range(len(levels))[::-1]]


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "category", object])
def test_pandas_types(dtype):
    panel = panel_of(pd.Series([2, None, 1], dtype=dtype))
    assert learn_levels(panel, "y", ordered=True) == [1, 2]
    assert encode_item(panel, "y", [1, 2]).tolist() == [1, -1, 0]
    assert_array_equal(numeric_item(panel, "y"), [2, nan, 1])


def test_a_missed_wave_is_missing():
    panel = Panel(pd.DataFrame({"id": [1, 2], "time": [1, 2], "y": [3, 4]}), "id", "time")
    assert encode_item(panel, "y", [3, 4]).tolist() == [0, -1, 1]
    assert_array_equal(numeric_item(panel, "y", counts=True), [3, nan, 4])


def test_declared_and_categorical_levels_keep_unused_ones():
    order = ["low", "mid", "high"]
    panel = panel_of(pd.Categorical(["high", "low"], order, ordered=True))
    assert learn_levels(panel, "y", ordered=True) == order
    assert learn_levels(panel, "y", order[::-1]) == order[::-1]
    assert encode_item(panel_of([" HIGH", "low", ""]), "y", order).tolist() == [2, 0, -1]


def test_a_subject_of_weight_zero_has_no_say():
    panel = panel_of([0, 1, 5], weights=[1, 2, 0])
    assert learn_levels(panel, "y") == [0, 1]
    assert encode_item(panel, "y", [0, 1]).tolist() == [0, 1, -1]


def test_an_unseen_category_is_named():
    with pytest.raises(DataError, match="category 7 for subject 3 at time 1"):
        encode_item(panel_of([0, nan, 7]), "y", [0, 1])


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["no", "yes", "maybe"], {"ordered": True}, "give levels"),
        (["low", "mid", "high"], {"ordered": True}, "give levels"),
        (np.linspace(0, 1, 15), {}, "Gaussian"),
        (np.arange(200), {}, "Gaussian"),
        ([nan, nan], {}, "no responses"),
        ([0, np.inf], {}, "infinite"),
        ([0, 1], {"declared": [0, 1, 1]}, "distinct"),
        ([f"c{i}" for i in range(1001)], {}, "limit on categories of an item is 1,000"),
        ([0, 1], {"declared": range(10**9)}, "limit on categories"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(DataError, match=message):
        learn_levels(panel_of(values), "y", **options)


@pytest.mark.parametrize(
    ("rest", "codes"),
    [
        ([1, 2, 3, 4, 5], [-9]),
        ([0, 1], [99]),
        ([0, 1], [9]),
        (list(range(11)), [-9, 99]),
        ([1, 2], [97, 98, 99]),
        ([10, 20, 40], [999]),
    ],
)
def test_far_codes_suggest_na_values(rest, codes):
    with pytest.warns(FitWarning) as caught:
        learn_levels(panel_of(rest + codes), "y")
    assert f"na_values={codes}" in str(caught[0].message)


@pytest.mark.parametrize("levels", [[1, 10, 100], [-2, -1, 1, 2], [7, 8, 9], [0, 1, 2, 5]])
def test_ordinary_codes_do_not_warn(levels):
    assert learn_levels(panel_of(levels), "y") == levels


def test_two_spellings_warn():
    with pytest.warns(FitWarning, match="'Yes' and 'yes'"):
        learn_levels(panel_of(["Yes", "yes", "no"]), "y")


@pytest.mark.parametrize(
    ("values", "counts", "shown"),
    [
        (["1", "n.k."], False, "'n.k.'"),
        ([1, np.inf], False, "inf"),
        ([1, -1], True, "-1"),
        ([1, 2.5], True, "2.5"),
    ],
)
def test_numeric_faults_are_named(values, counts, shown):
    with pytest.raises(DataError, match=f"has {shown} for subject 2"):
        numeric_item(panel_of(values), "y", counts)


def test_a_far_code_in_a_numeric_item_warns():
    with pytest.warns(FitWarning, match=r"na_values=\[-999\]"):
        numeric_item(panel_of([1.5, 2.5, 0.1, -999]), "y")


@pytest.mark.parametrize(
    "labels",
    [
        [],
        [1, 2**62 + 1],
        [0.1, 2.0, float("inf")],
        [False, True],
        ["007", "2020-01-01", "é"],
        [1, 2.5, "x"],
        [pd.Timestamp("2020-01-01 00:00:00.000000001")],
        list(pd.date_range("2020-03-28", periods=3, tz="Europe/Rome")),
        [dt.date(1999, 12, 31)],
        list(pd.period_range("2020Q1", periods=2, freq="Q")),
        [pd.Timedelta(days=1)],
        list(pd.interval_range(0, 2)),
        [Decimal("1.10")],
        [(1, "a"), (2, "b")],
    ],
)
def test_labels_survive_json(labels):
    restored = from_json(json.loads(json.dumps(to_json(labels), allow_nan=False))).tolist()
    assert [(type(v), v, str(v)) for v in restored] == [(type(v), v, str(v)) for v in labels]


@pytest.mark.parametrize("stored", [None, [{"date": "soon"}], [{"what": 1}], [{"decimal": "x"}]])
def test_damaged_labels(stored):
    with pytest.raises(DataError, match="damaged"):
        from_json(stored)
