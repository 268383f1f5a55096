"""Three kinds of subject and two states: any two kinds can share one."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests import exact, table
from tests.table import quietly

MODEL = blm.LatentMarkov(2, blm.Categorical("y"))
STEADY = np.repeat(np.arange(3), 3).reshape(3, 3)


def panel_of(patterns, weights):
    subject, time = np.indices(patterns.shape).reshape(2, -1)
    columns = {
        "id": subject,
        "time": time,
        "y": patterns.ravel(),
        "n": np.asarray(weights)[subject],
    }
    return quietly(blm.Panel, pd.DataFrame(columns), "id", "time", "n")


def alone(responses):
    """The category that has a state to itself."""
    return responses.max(axis=-2).argmax(axis=-1)


@pytest.fixture(scope="module")
def mirrored():
    """A panel, and its copy with the categories 0 and 2 exchanged."""
    half = np.array([*STEADY, [0, 0, 1], [1, 0, 1]])
    return blm.sample(MODEL, panel_of(np.vstack([half, 2 - half]), [60, 25, 20, 6, 3] * 2), seed=1)


def test_mirror_images_have_equal_mass(mirrored):
    assert mirrored.modes["share"][:2].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert mirrored.diagnostics["r_hat"] <= 1.01 and mirrored.warnings == []
    assert "2 modes hold" in repr(mirrored)
    kinds = alone(mirrored.idata["posterior"]["response_y"].values)
    np.testing.assert_allclose([(kinds == y).mean(axis=1) for y in (0, 2)], 0.5, atol=0.02)
    assert (
        pd.crosstab(kinds.ravel(), mirrored.idata["sample_stats"]["mode"].values.ravel())
        .gt(0)
        .sum(axis=None)
        .sum()
        == 2
    )


def test_results_average_over_the_modes(mirrored, tmp_path):
    scores = [mirrored.score(panel_of(np.array([own]), [1])) for own in ([0, 1, 1], [2, 1, 1])]
    assert scores[0] == pytest.approx(scores[1], abs=0.06)
    mirrored.save(tmp_path / "modes.nc", data=False)
    loaded = blm.load(tmp_path / "modes.nc", mirrored.panel)
    pd.testing.assert_frame_equal(loaded.modes, mirrored.modes)
    assert (loaded.log_evidence(), repr(loaded)) == (mirrored.log_evidence(), repr(mirrored))


def test_three_equal_modes():
    post = quietly(blm.sample, MODEL, panel_of(STEADY, [150] * 3), 500, 2, seed=0)
    assert post.modes["share"].tolist() == pytest.approx([1 / 3] * 3, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(30, 29, 28), (9, 8, 7), (4, 4, 3)])
def test_unequal_modes_agree_with_a_long_tempered_run(counts):
    patterns = np.array(list(product(range(3), repeat=3)))[[0, 13, 26, 1, 23]]
    weights = np.array([*counts, 1, 1])
    responses, evidence = exact.tempered(patterns, weights, 2, 3, seed=1, particles=8000, steps=250)
    post = quietly(blm.sample, MODEL, panel_of(patterns, weights), 2000, seed=1)
    ours = alone(post.idata["posterior"]["response_y"].values).ravel()
    shares = [np.bincount(x, minlength=3) / len(x) for x in (ours, alone(responses))]
    np.testing.assert_allclose(*shares, atol=0.02)
    assert post.log_evidence().estimate == pytest.approx(evidence, abs=0.15)


@pytest.mark.slow
def test_each_group_has_modes_of_its_own():
    alone = panel_of(STEADY, [60, 60, 25])
    frame = pd.concat([alone.frame.assign(id=alone.frame["id"] + 3 * g, g=g) for g in (0, 1)])
    model = blm.LatentMarkov(
        2, blm.Categorical("y", by="g"), blm.Initial(by="g"), blm.Transition(by="g")
    )
    one = quietly(blm.sample, MODEL, alone, seed=1)
    both = quietly(blm.sample, model, quietly(blm.Panel, frame, "id", "time", "n"), seed=1)
    assert both.modes["share"].tolist() == pytest.approx([0.25] * 4, abs=0.03)
    assert both.log_evidence().estimate == pytest.approx(2 * one.log_evidence().estimate, abs=0.15)


@pytest.mark.slow
def test_a_minor_mode_that_chains_leave_at_once_keeps_its_share_at_every_seed():
    """With the first shares fixed, the states can be the other way round."""
    rng, state, y = np.random.default_rng(7), 0, np.empty((35, 6), dtype=int)
    for subject, time in np.ndindex(y.shape):
        state = rng.choice(2, p=[[0.85, 0.15], [0.2, 0.8]][state] if time else [0.7, 0.3])
        y[subject, time] = rng.choice(2, p=[[0.9, 0.1], [0.15, 0.85]][state])
    patterns, weights = np.unique(y, axis=0, return_counts=True)
    low, high, up, down = grid = (np.indices([30] * 4).reshape(4, -1) + 0.5) / 30
    density = np.sqrt(grid * (1 - grid)).prod(axis=0)
    for pattern, weight in zip(patterns, weights, strict=True):
        a, b = 0.68, 0.32
        for answer in pattern:
            a, b = a * (low if answer else 1 - low), b * (high if answer else 1 - high)
            a, b = a * (1 - up) + b * down, a * up + b * (1 - down)
        density *= (a + b) ** weight
    share = density @ (np.sign(low - high) + 1) / 2 / density.sum()
    model = blm.LatentMarkov(2, blm.Categorical("y"), fixed={"initial": [0.68, 1 - 0.68]})
    panel = panel_of(y, np.ones(len(y)))
    for seed in (2, 9, 12, 25, 49, 54, 57, 61):
        drawn = quietly(blm.sample, model, panel, seed=seed).idata["posterior"]["response_y"].values
        assert (drawn[..., 0, 1] > drawn[..., 1, 1]).mean() == pytest.approx(share, abs=0.006)


def test_one_mode_is_listed_alone():
    post = table.posterior("basic")
    assert post.modes[["share", "draws"]].values.tolist() == [[1, 200]]
    assert "modes" not in repr(post)


def test_too_few_draws_to_weigh_the_modes_are_warned_about():
    post = quietly(blm.sample, MODEL, panel_of(STEADY, [150] * 3), 30, 2, seed=0)
    assert "another mode of similar height" in " ".join(post.warnings)
