import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeslm as blm
from bayeslm import plots
from tests.plots.drawn import band, bars, heading, keys, limits, marks, texts

pytestmark = pytest.mark.filterwarnings("ignore::bayeslm.FitWarning")


def test_selection(fit, panel):
    choice = blm.select(fit.model, panel, [3, 1, 2], starts=1)
    ax, table = plots.selection(choice), choice.table.sort_values("states")
    for name in ("bic", "aic", "sabic"):
        assert_allclose(marks(ax, name.upper()), table[["states", name]].T)
    assert_allclose(marks(ax, "lowest")[:, 0], [choice.best.model.states, choice.best.bic])
    assert f"BIC chooses {choice.best.model.states} states" in heading(ax)


def test_selection_has_a_line_for_each_number_of_classes(multilevel):
    choice = blm.select(multilevel.model, multilevel.panel, [1, 2], [1, 2], starts=1)
    ax = plots.selection(choice)
    assert keys(ax) == ["BIC, 1 class", "BIC, 2 classes", "lowest"]
    assert_allclose(marks(ax, "BIC, 2 classes")[:, 0], [2, choice.fits[2, 2].bic])


def test_estimates_match_the_table_and_leave_gaps(fit, posterior):
    ax = plots.estimates(fit, posterior, parameters=["transition", "response_a[1, 0]"])
    rows = texts(ax.get_yticklabels())
    assert len(rows) == 5
    table = blm.compare_estimates(fit, posterior, intervals=True).loc[rows]
    assert_allclose(marks(ax, "ML")[0], table["ml"])
    assert_allclose(marks(ax, "Posterior")[0], table["posterior"])
    assert_allclose(bars(ax, 0, along=0), table[["ml_lower", "ml_upper"]])
    assert keys(ax) == ["ML", "Posterior"]


def test_estimates_leave_out_what_is_fixed(fitted):
    fit = fitted(transition=blm.Transition("upper"))
    ax = plots.estimates(fit, fit, parameters="transition", state_labels=["low", "high"])
    assert texts(ax.get_yticklabels()) == ["transition[low, low]", "transition[low, high]"]
    assert keys(ax) == ["ML 1", "ML 2"]


def test_estimates_say_when_the_default_is_a_part(seven):
    ax = plots.estimates(seven)
    assert f"{len(ax.get_yticks())} of {7 + 49 + 21} probabilities" in heading(ax)


def test_shares_by_wave(posterior):
    ax = plots.predictive_check(posterior, draws=20, level=0.2, seed=1)
    table = posterior.predictive_check(20, 0.2, seed=1).query("check == 'share'")
    rows = table[table["level"] == "more"]
    assert_allclose(marks(ax, "more")[1], rows["observed"])
    assert_allclose(band(ax, 2), limits(rows))
    outside = table.query("observed < lower or observed > upper")
    assert len(outside) and f"{len(outside)} of 12 outside" in heading(ax)
    assert_allclose(
        marks(ax, "outside the interval"), [list(outside.time - 2001), outside.observed]
    )


@pytest.mark.parametrize("check", ["move", "autocorrelation"])
def test_checks_of_pairs(posterior, check):
    ax = plots.predictive_check(posterior, check, draws=20, seed=1)
    table = posterior.predictive_check(20, seed=1).query("check == @check")
    assert_allclose(marks(ax, "observed")[0], table["observed"])
    assert_allclose(bars(ax, 0, along=0), limits(table))


def test_a_numeric_item_is_checked_by_its_means(posterior, frame):
    ax = plots.predictive_check(posterior, item="size", draws=20, seed=1)
    means = [np.average(x["size"], weights=x["count"]) for _, x in frame.groupby("year")]
    assert_allclose(marks(ax, "observed")[1], means)


def test_refusals(fit, posterior):
    with pytest.raises(blm.ModelError, match="needs the draws of sample"):
        plots.predictive_check(fit)
    with pytest.raises(blm.ModelError, match="check must be one of mean, sd"):
        plots.predictive_check(posterior, "move", item="size", draws=2)
    with pytest.raises(blm.ModelError, match="result of select"):
        plots.selection(fit)
    with pytest.raises(blm.ModelError, match="at least one"):
        plots.estimates()
    with pytest.raises(blm.ModelError, match="Did you mean 'transition'"):
        plots.estimates(fit, parameters="transitions")
