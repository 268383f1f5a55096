import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeslm as blm
from bayeslm import plots
from tests.plots.drawn import band, boxes, heading, keys, limits, marks, texts


def areas(ax, series):
    left, top, right, bottom = boxes(ax, series).T
    return (right - left) * (bottom - top)


def test_state_shares(result):
    ax = plots.state_shares(result, state_labels={2: "High"})
    table = result.state_shares().query("state == 2")
    assert_allclose(marks(ax, "High")[1], table["estimate"])
    assert_allclose(band(ax, 1), limits(table))
    assert texts(ax.get_xticklabels()) == ["2001", "2002", "2003", "2004"]
    assert keys(ax) == ["State 1", "High"]


@pytest.mark.parametrize("sort", ["start", "end", "mean"])
def test_each_path_is_as_high_as_its_weight(fit, frame, sort):
    ax = plots.paths(fit, sort=sort)
    decoded = fit.decode().merge(frame[["id", "year", "count"]])
    wide = decoded.pivot(index=["id", "count"], columns="year", values="state")
    expected = wide.reset_index().groupby(list(wide.columns))["count"].sum()
    # Weights are whole numbers, so a line through the middle of each unit reads one copy.
    picture = np.zeros((expected.sum(), 4), dtype=int)
    for state in (1, 2):
        for left, top, _, bottom in boxes(ax, state - 1):
            picture[round(top) : round(bottom), round(left + 0.5)] += state
    found, counts = np.unique(picture, axis=0, return_counts=True)
    assert dict(zip(map(tuple, found), counts, strict=True)) == expected.to_dict()
    key = {"start": picture[:, 0], "end": picture[:, -1], "mean": picture.mean(axis=1)}[sort]
    assert (np.diff(key) >= 0).all()


def test_paths_are_blank_after_a_subjects_last_row(posterior, frame):
    short = frame[(frame["year"] < 2003) | (frame["id"] < 1000)]
    ax = plots.paths(posterior, panel=blm.Panel(short, "id", "year"), method="local")
    assert areas(ax, 0).sum() + areas(ax, 1).sum() == len(short)


def test_classes_of_clusters(multilevel):
    ax = plots.classes(multilevel, class_labels=["Calm", "Restless"])
    table = multilevel.classify().set_index("school")
    names = [name.replace("\\$", "$") for name in texts(ax.get_yticklabels())]
    assert sorted(names) == sorted(table.index)
    left, _, right, _ = boxes(ax, 1).T
    assert_allclose(right - left, table.loc[names, "p_2"], atol=1e-12)
    row = multilevel.summary().loc["cluster[2]"]
    assert keys(ax)[1] == "Restless\n{estimate:.2f} [{lower:.2f}, {upper:.2f}]".format(**row)


def test_classes_of_subjects_respect_weights(fitted, frame):
    fit = fitted(clusters=blm.Clusters(2, stayers=True))
    table = fit.classify().merge(frame[["id", "count"]].drop_duplicates())
    assert_allclose(areas(plots.classes(fit), 0).sum(), table["p_1"] @ table["count"])


def test_changing_classes(fitted, multilevel):
    fit = fitted(on=multilevel.panel, clusters=blm.Clusters(2, dynamic=True))
    ax = plots.classes(fit, time=2003)
    expected = fit.classify().query("year == 2003")["p_1"]
    assert_allclose(np.sort(boxes(ax, 0)[:, 2]), np.sort(expected))
    assert "at year 2003" in heading(ax) and keys(ax) == ["Class 1", "Class 2"]


def test_refusals(fit, multilevel):
    with pytest.raises(blm.ModelError, match="no classes"):
        plots.classes(fit)
    with pytest.raises(blm.ModelError, match="same at all times"):
        plots.classes(multilevel, time=2001)
    with pytest.raises(blm.ModelError, match="takes a result"):
        plots.paths(fit.model)


def test_alluvial_bars_and_ribbons_are_the_shares_given_the_responses(fit, frame):
    ax = plots.alluvial(fit, times=[2001, 2004])
    ends = fit.sample_paths(100, seed=0).merge(frame[["id", "year", "count"]])
    ends = ends.pivot(index=["draw", "id", "count"], columns="year", values="state").reset_index()
    flows = ends.groupby([2001, 2004])["count"].sum() / ends["count"].sum()
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers]
    assert_allclose(heights, np.transpose([flows.groupby(level=x).sum() for x in (0, 1)]), 0, 0.01)
    corners = [ribbon.get_paths()[0].vertices for ribbon in ax.collections]
    widths = [np.ptp(xy[xy[:, 0] == xy[:, 0].min(), 1]) for xy in corners]
    assert_allclose(widths, flows, atol=0.01)
