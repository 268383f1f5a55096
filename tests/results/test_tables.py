"""The tables for a paper, and the printed page."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayeslm as blm
from tests import reference, simple, table
from tests.oracle import Oracle


@cache
def fit():
    return simple.fit(simple.frame(), transition=blm.Transition(formula="age", breaks=[3]))


@pytest.mark.parametrize("figure", ["estimate", "se", "lower", "upper"])
def test_wide_tables_hold_the_summarys_figures(figure):
    summary, moves = fit().summary(0.9)[figure], fit().transition_table(figure, 0.9)
    assert list(moves) == ["period", "from_state", "to_1", "to_2"]
    assert moves.iloc[3].tolist()[:3] == ["after 3", 2, summary["transition[after 3, 2, 1]"]]
    profiles = fit().response_table(figure, 0.9)
    assert list(profiles["item"]) == ["a", "b", "y"]
    assert profiles.iloc[1].tolist()[:3] == ["b", 1, summary["response_b[1, 1]"]]


def test_odds_ratios_are_ratios_of_the_models_odds():
    at = fit().probabilities_at({"age": [30, 31]}).query("period == 'to 3' and from_state == 2")
    p = at["estimate"].to_numpy().reshape(2, 2)
    row, slope = (
        x.loc["transition_coef[age, 2, 1]"] for x in (fit().odds_ratios(), fit().summary())
    )
    assert row["odds_ratio"] == pytest.approx(p[1, 0] / p[1, 1] / (p[0, 0] / p[0, 1]))
    assert row[["term", "state", "outcome", "against"]].tolist() == ["age", 2, 1, 2]
    assert row["lower"] == pytest.approx(np.exp(slope["estimate"] - 1.959964 * slope["se"]))
    assert row["pvalue"] == pytest.approx(2 * stats.norm.sf(abs(slope["estimate"] / slope["se"])))
    with pytest.raises(blm.ModelError, match="no such ratios"):
        table.fit("basic").odds_ratios()


def test_classification_and_entropy_follow_from_the_decoded_states():
    decoded = fit().decode(method="local")
    p = decoded[["p_1", "p_2"]]
    found = fit().classification_table(time=2)
    np.testing.assert_allclose(
        found[["p_1", "p_2"]], p[decoded["time"] == 2].groupby(decoded["state"]).mean()
    )
    turned = p.groupby(decoded["state"]).sum().T / p.sum().to_numpy()[:, None]
    np.testing.assert_allclose(fit().classification_table(given="true")[["p_1", "p_2"]], turned)
    by_wave = 1 - (-p * np.log2(p)).sum(axis=1).groupby(decoded["time"]).mean()
    np.testing.assert_allclose(fit().entropy_table()["entropy"], by_wave)
    assert fit().entropy == pytest.approx(by_wave.mean())


def test_path_entropy_equals_the_sum_over_all_paths():
    frame = simple.frame(60, (1, 2, 3))
    frame.loc[(frame["id"] % 4 == 0) & (frame["time"] == 3), list("aby")] = np.nan
    small = simple.fit(frame.dropna())
    paths = Oracle(small.model, small.params, [1, 2, 3]).solve(frame)[1]
    lost = np.mean([stats.entropy(x.ravel()) for x in paths.values()])
    assert small.path_entropy() == pytest.approx(1 - lost / np.log(8))


@reference.needs_data
@pytest.mark.slow
def test_lsay_has_both_entropies_and_prints_as_a_page():
    lsay = reference.fit("lsay_independent")
    assert [lsay.entropy, lsay.path_entropy()] == pytest.approx([0.737, 0.605], abs=0.001)
    assert len(repr(lsay).splitlines()) < 45


def test_the_printed_page_has_one_side_of_each_binary_item_with_its_error():
    text, cell = repr(fit()), fit().summary().loc["response_b[2, 1]"]
    assert text.count(f"{cell['estimate']:.3f} ({cell['se']:.3f})") == 1
    assert f"{1 - cell['estimate']:.3f} ({cell['se']:.3f})" not in text
    assert text.index("transition_coef[age, 1, 2]") < text.index("transition_intercept[")
