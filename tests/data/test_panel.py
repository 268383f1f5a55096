import datetime as dt
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayeslm.data.panel import Panel
from bayeslm.data.spacing import uneven_gaps
from bayeslm.errors import DataError, FitWarning, suggest

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan


@pytest.fixture
def frame():
    """Subject a misses wave 2, b enters late, and c drops out."""
    return pd.DataFrame(
        {
            "id": ["c", "a", "b", "a", "b", "a"],
            "time": [1, 4, 3, 1, 2, 3],
            "x": [50.0, nan, 30.0, 10.0, 20.0, 13.0],
            "w": [1, 2, 0, 2, 0, 2],
            "school": ["n", "s", "n", "s", "n", "s"],
        }
    )


def times_of(labels):
    return Panel(pd.DataFrame({"id": 1, "time": labels}), "id", "time").times.tolist()


def test_grid_runs_from_the_first_occasion_to_each_last_row(frame):
    grid = Panel(frame, "id", "time", "w", "school").grid
    assert grid.offsets.tolist() == [0, 4, 7, 8]
    assert grid.occasion.tolist() == [0, 1, 2, 3, 0, 1, 2, 0]
    assert grid.row.tolist() == [3, -1, 5, 1, -1, 4, 2, 0]
    assert grid.weights.tolist() == [2, 0, 1]
    assert grid.cluster_ids[grid.cluster].tolist() == ["s", "n", "n"]
    assert grid.subject_of([0, 3, 4, 7]).tolist() == [0, 0, 1, 2]
    assert grid.offsets.dtype == np.int64
    assert grid.occasion.dtype == grid.row.dtype == grid.cluster.dtype == np.int32


def test_entry_alignment_starts_at_the_own_first_row(frame):
    panel = Panel(frame, "id", "time", align="entry")
    assert panel.grid.occasion.tolist() == [0, 1, 2, 3, 1, 2, 0]
    assert panel.describe_cell(4) == "subject 'b' at time 2"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [10, nan, 13, nan, nan, 20, 30, 50]),
        ({"lag": 1}, [nan, 10, nan, 13, nan, nan, 20, nan]),
        ({"lag": 2}, [nan, nan, 10, nan, nan, nan, nan, nan]),
        ({"carry": True}, [10, 10, 13, 13, 20, 20, 30, 50]),
        ({"carry": True, "lag": 1}, [nan, 10, 10, 13, nan, nan, 20, nan]),
    ],
)
def test_lags_and_carrying_stay_within_the_subject(frame, options, expected):
    panel = Panel(frame, "id", "time")
    assert_array_equal(panel.column("x", **options), expected)
    for cells in ([6, 1, 4], [5], []):
        assert_array_equal(panel.column("x", cells, **options), np.array(expected)[cells])


def test_a_subject_with_no_value_carries_nothing(frame):
    panel = Panel(frame.assign(x=frame.x.mask(frame.id == "b")), "id", "time")
    assert panel.column("x", carry=True).isna().tolist() == [False] * 4 + [True] * 3 + [False]


def test_keys_are_known_at_missed_waves(frame):
    panel = Panel(frame, "id", "time", cluster="school")
    assert [panel.column(name)[4] for name in ("id", "time", "school")] == ["b", 1, "n"]


def test_names_match_but_for_spaces_and_case(frame):
    panel = Panel(frame.rename(columns={"id": " ID ", "x": "Income"}), "id", "Time")
    assert panel.column("income")[0] == 10
    with pytest.raises(DataError, match="Did you mean 'Income'"):
        panel.column("incme")
    both = Panel(frame.assign(ab=1, AB=2), "id", "time")
    assert both.column("AB")[0] == 2
    with pytest.raises(DataError, match="several columns"):
        both.column("Ab")


def test_the_panel_and_the_callers_frame_are_independent(frame):
    before = frame.copy()
    panel = Panel(frame, "id", "time")
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[3, "x"] = -1
    pd.testing.assert_frame_equal(panel.frame, before)


def test_keys_may_be_in_the_index(frame):
    assert Panel(frame.set_index(["id", "time"]), "id", "time").column("x")[0] == 10


def test_pickle(frame):
    panel = pickle.loads(pickle.dumps(Panel(frame, "id", "time", "w")))
    assert panel.column("x")[7] == 50


def test_polars(frame):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame(frame.to_dict("list")).with_columns(
        pl.col("school").cast(pl.Enum(["s", "n"])), day=pl.date(2020, 1, pl.col("time"))
    )
    panel = Panel(table.lazy(), "id", "day", cluster="school")
    assert_array_equal(panel.grid.row, Panel(frame, "id", "time").grid.row)
    assert panel.grid.cluster_ids.tolist() == ["s", "n"]
    assert panel.times[0] == pd.Timestamp("2020-01-01")


@pytest.mark.parametrize(
    "labels",
    [
        ["wave1", "wave2", "wave10"],
        ["-1", "0.25", "0.5", "10"],
        ["2020 Q4", "2021 Q1"],
        ["31/12/2019", "15/01/2020", "02/02/2020"],
        ["Dec 2019", "Jan 2020", "Feb 2020"],
        [dt.date(2019, 12, 31), dt.date(2020, 1, 1)],
        list(pd.period_range("2019-11", periods=3, freq="M")),
    ],
)
def test_natural_order(labels):
    assert times_of(labels[::-1]) == labels


def test_an_ordered_categorical_keeps_its_order():
    labels = pd.Categorical(["post", "pre"], ["pre", "post", "later"], ordered=True)
    assert times_of(labels) == ["pre", "post"]


@pytest.mark.parametrize("labels", [["pre", "post"], ["Q4 2020", "Q1 2021"]])
def test_text_times_with_no_sure_order_warn_at_the_callers_line(labels):
    with pytest.warns(FitWarning, match="ordered categorical") as caught:
        times_of(labels)
    assert caught[0].filename == __file__


def test_text_dates_with_two_orders_are_refused():
    with pytest.raises(DataError, match="day-first"):
        times_of(["01/02/2020", "02/01/2020"])


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("time", [1, 4, 3, 1, 3, 3], "subject 'b' has more than one row at time 3"),
        ("time", [1, 4, nan, 1, 2, 3], "'time' has no value in row 3"),
        ("time", [1, 4, np.inf, 1, 2, 3], "'time' has no value in row 3"),
        ("id", ["c", " ", "b", None, "b", "a"], "'id' has no value in row 2"),
        ("id", [[1]] * 6, "cannot be sorted"),
        ("w", [-1, 2, -1, 2, -1, 2], "subject 'b' has weight -1"),
        ("w", [nan, 2, 1, 2, 1, 2], "subject 'c' has weight nan"),
        ("w", ["many", 2, 1, 2, 1, 2], "subject 'c' has weight 'many'"),
        ("w", [1, 2, 1, 2, 3, 2], "changes within subject 'b'"),
        ("w", [0] * 6, "every weight"),
        ("school", list("nsnnns"), "subject 'a' is in more than one cluster"),
        ("school", [None, *"snsns"], "subject 'c' has a row with no cluster"),
    ],
)
def test_faulty_keys_are_named(frame, column, values, message):
    with pytest.raises(DataError, match=message):
        Panel(frame.assign(**{column: values}), "id", "time", "w", "school")


def test_faulty_arguments(frame):
    for args, options, message in [
        ((frame, "id", "id"), {}, "different columns"),
        ((frame[:0], "id", "time"), {}, "no rows"),
        (("data.csv", "id", "time"), {}, "read_panel"),
        ((frame, "id", "time"), {"align": "enter"}, "Did you mean 'entry'"),
        ((frame, "id", "time"), {"fill": "mean"}, "'carry'"),
    ]:
        with pytest.raises(DataError, match=message):
            Panel(*args, **options)
    assert suggest("zzz", ["id"]) == ""


def test_printing_keeps_labels_as_text(frame):
    panel = Panel(frame.rename(columns={"x": "<b>"}), "id", "time", "w")
    assert "missed waves 2" in repr(panel)
    assert "&lt;b&gt;" in panel._repr_html_()
    assert "<b>" not in panel._repr_html_()


@pytest.mark.parametrize(
    ("subjects", "limit"), [(500, "100 cells for each row"), (20_000, "100,000,000 cells")]
)
def test_unique_timestamps_are_refused(subjects, limit):
    stamps = pd.date_range("2020", periods=3 * subjects, freq="s")
    frame = pd.DataFrame({"id": np.tile(np.arange(subjects), 3), "time": stamps})
    with pytest.raises(DataError, match=f"limit on the subjects x occasions grid is {limit}"):
        Panel(frame, "id", "time")


def test_a_few_unique_timestamps_warn():
    with pytest.warns(FitWarning, match="no two rows share"):
        Panel(pd.DataFrame({"id": list(range(10)) * 2, "time": range(20)}), "id", "time")


def test_one_long_chain_is_allowed():
    assert len(times_of(range(10_000))) == 10_000


@pytest.mark.parametrize(
    ("times", "uneven"),
    [
        ([1, 2, 3], False),
        ([0.1, 0.2, 0.3], False),
        ([1, 2, 4], True),
        ([0, 100, 201], True),
        (["a", "b", "d"], False),
        (pd.date_range("2020", periods=5, freq="MS"), False),
        (pd.date_range("2020", periods=5, freq="ME"), False),
        (pd.date_range("2019", periods=5, freq="YS"), False),
        (pd.date_range("2020-03-27", periods=5, tz="Europe/Rome"), False),
        ([dt.date(2020, month, 1) for month in (1, 2, 4)], True),
        ([dt.date(2020, 1, day) for day in (1, 2, 4)], True),
        (["2020-01-15", "2020-02-15", "2020-06-15"], True),
        (pd.PeriodIndex(["2020", "2021", "2023"], freq="Y"), True),
    ],
)
def test_uneven_gaps(times, uneven):
    assert uneven_gaps(times) is uneven


class TestWide:
    frame = pd.DataFrame(
        {"y1": [0, nan, 1], "y2": [nan, 1, nan], "y3": [1, 0, nan], "age": [30, 40, 50]}
    )
    waves = ("y1", "y2", "y3")

    def test_rows_end_at_the_last_recorded_value(self):
        panel = Panel.from_wide(self.frame, {"y": self.waves})
        assert (panel.ids.tolist(), panel.times.tolist()) == ([1, 2, 3], [1, 2, 3])
        assert_array_equal(panel.column("y"), [0, nan, 1, nan, 1, 0, 1])
        assert panel.column("age").tolist() == [30, 30, 30, 40, 40, 40, 50]

    def test_entry_and_time_labels(self):
        times = ["pre", "mid", "end"]
        panel = Panel.from_wide(self.frame, {"y": self.waves}, times=times, align="entry")
        assert panel.column("time").tolist() == [*times, "mid", "end", "pre"]

    def test_a_variable_may_skip_an_occasion(self):
        panel = Panel.from_wide(self.frame, {"y": ["y1", "y2"], "z": [None, "y3"]})
        assert_array_equal(panel.column("z"), [nan, 1, nan, 0, nan])

    def test_waves_with_different_ordered_categories_share_one_order(self):
        first = pd.Categorical(["low", "mid"], ["low", "mid"], ordered=True)
        second = pd.Categorical(["high", "mid"], ["mid", "high"], ordered=True)
        panel = Panel.from_wide(pd.DataFrame({"a": first, "b": second}), {"y": ["a", "b"]})
        assert panel.frame["y"].cat.categories.tolist() == ["low", "mid", "high"]

    @pytest.mark.parametrize(
        ("extra", "mapping", "options", "message"),
        [
            ({}, {"y": ["y1", "y4"]}, {}, "no column 'y4'"),
            ({}, {"y": "y1"}, {}, "must be a list"),
            ({}, {"y": ["y1", "y2"], "z": ["y3"]}, {}, "'y' has 2, 'z' has 1"),
            ({}, {"age": waves}, {}, "'age', which is taken"),
            ({"time": 1}, {"y": waves}, {}, "'time', which is taken"),
            ({"id": [7, 8, 7]}, {"y": waves}, {}, "subject 7 has two rows"),
            ({"id": [7, nan, 9]}, {"y": waves}, {}, "no value in row 2"),
            ({}, {"y": waves}, {"times": [1, 2]}, "3 distinct labels"),
            ({}, {"y": waves}, {"times": [1, 3, 2]}, "must rise"),
        ],
    )
    def test_faults(self, extra, mapping, options, message):
        with pytest.raises(DataError, match=message):
            Panel.from_wide(self.frame.assign(**extra), mapping, **options)


def test_row_order_changes_nothing(frame):
    shuffled = Panel(frame.sample(frac=1, random_state=0), "id", "time")
    assert_array_equal(shuffled.column("x"), Panel(frame, "id", "time").column("x"))


def test_reading_a_csv_loads_no_optional_library(tmp_path):
    path = tmp_path / "panel.csv"
    path.write_text("id,time,y\n1,1,0\n")
    script = (
        "import sys, bayeslm.formulas, bayeslm.datasets\n"
        "from bayeslm.files.read import read_panel\n"
        "read_panel(sys.argv[1])\n"
        "print({'formulaic', 'openpyxl', 'pyreadstat', 'pooch', 'polars'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert done.stdout.strip() == "set()", done.stderr
