"""Each error names the subject or the mend."""

import pandas as pd
import pytest

import bayeslm as blm
from tests.continuous import clinic
from tests.continuous.clinic import visits


def _with(times, states):
    rows = pd.DataFrame({"id": 900, "time": times, "s": states, "x": 0})
    return pd.concat([clinic.panel().frame, rows], ignore_index=True)


def _fit(frame, model=None):
    return blm.fit_ml(model or clinic.model(), visits(frame), starts=1)


def test_two_rows_at_one_time():
    with pytest.raises(blm.DataError, match=r"subject 900 .* at time 1\.5"):
        visits(_with([0, 1.5, 1.5], [1, 1, 2]))


@pytest.mark.parametrize("later", [1, 3, None])
def test_a_row_after_death(later):
    with pytest.raises(blm.DataError, match=r"subject 900 at time 1\.5 .* remove the rows after"):
        _fit(_with([0, 1.5, 2], [1, 3, later]))


def test_leaving_an_absorbing_state_that_is_not_exact():
    with pytest.raises(blm.DataError, match="900"):
        _fit(_with([0, 1.5, 2], [1, 3, 1]), clinic.model(pattern=1 * clinic.MOVES, exact=[]))


def test_a_move_that_the_pattern_makes_impossible():
    frame = _with([0, 1.5], [2, 1])
    falls = frame.groupby("id")["s"].diff().lt(0).groupby(frame["id"]).transform("any")
    with pytest.raises(blm.DataError, match=r"900.*pattern"):
        _fit(frame[~falls | (frame["id"] == 900)], clinic.model(pattern="upper"))


def test_an_exact_state_that_the_data_cannot_show():
    model = blm.LatentMarkov(3, blm.Categorical("s"), transition=blm.Rates(exact=[3]))
    with pytest.raises(blm.ModelError, match=r"state 3 is exact, but no response .* Known\("):
        _fit(clinic.panel().frame, model)


@pytest.mark.parametrize("time", ["soon", float("inf"), None])
def test_times_that_have_no_distance(time):
    with pytest.raises(blm.DataError, match="'time'"):
        visits(_with([0, time], [1, 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exact": [4]}, "1 to 3"),
        ({"pattern": [[0, 1, 1], [1, 0, 1], [1, 0, 0]]}, "moves out of state 3"),
        ({"pattern": [[0, 1, 0], [1, 0, 0], [0, 0, 0]]}, "no move leads to state 3"),
        ({"pattern": clinic.RATES}, "starting rates"),
        ({"breaks": [50]}, "nobody is followed"),
        ({"breaks": ["2020-01-01"]}, "finite numbers"),
        ({"formula": "lag(x)"}, "drop lag"),
        ({"fixed": {"transition[1, 2]": 0.1}}, "name rate"),
    ],
)
def test_models_without_meaning(options, message):
    with pytest.raises((blm.ModelError, blm.DataError), match=message):
        _fit(clinic.panel().frame, clinic.model(**options))


def test_spans_of_time():
    for span in -1, float("nan"), "2020-01-01", pd.Timedelta(days=3), []:
        with pytest.raises(blm.DataError, match="elapsed"):
            clinic.fit().survival(span)


def test_visits_take_one_cell_a_row():
    frame = clinic.planned(3000)
    assert len(visits(frame).grid.row) == len(frame)
    with pytest.raises(blm.DataError, match='align="visits"'):
        blm.Panel(frame, "id", "time")
