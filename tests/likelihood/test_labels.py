"""Labels where they are hard: states apart only in spread or moves, rare ones, and by wave."""

import numpy as np
import pytest
import xarray as xr

import bayeslm as blm
from bayeslm.likelihood.binding import bind
from bayeslm.likelihood.labels import Labeller
from tests import simple, table
from tests.table import quietly

SHARP = {f"response_{item}": [[0.95, 0.05], [0.05, 0.95]] for item in "aby"}
BY_TIME = blm.LatentMarkov(
    2, blm.Categorical(["a", "b", "y"], by_time=True), transition=blm.Transition(by_time=True)
)
#: Each case: a model, its truth, the subjects and waves, and the subjects in a cluster.
HARD = {
    "spread": (
        blm.LatentMarkov(2, blm.Gaussian("g", "by_state")),
        {
            "initial": [0.5, 0.5],
            "transition": [[0.9, 0.1], [0.3, 0.7]],
            "response_g": [0, 0],
            "response_g_sd": [1, 4],
        },
        (1000, 5, None),
    ),
    # States 1 and 2 answer alike, and one lasts far longer. If people could move between the two,
    # their moves would not be identified.
    "moves": (
        blm.LatentMarkov(
            3, simple.ITEMS, transition=blm.Transition([[1, 0, 1], [0, 1, 1], [1, 1, 1]])
        ),
        {
            "initial": [0.4, 0.3, 0.3],
            "transition": [[0.9, 0, 0.1], [0, 0.25, 0.75], [0.15, 0.45, 0.4]],
            **{name: [rows[0], *rows] for name, rows in SHARP.items()},
        },
        (2000, 7, None),
    ),
    "rare_states": (
        blm.LatentMarkov(3, blm.Gaussian(["g", "h"], "diagonal")),
        {
            "initial": [0.94, 0.03, 0.03],
            "transition": [[0.98, 0.01, 0.01], [0.3, 0.6, 0.1], [0.3, 0.1, 0.6]],
            "response_g": [0, 10, 10],
            "response_h": [0, 0, 0],
            "response_g_sd": [1, 0.2, 2],
            "response_h_sd": [1, 0.2, 2],
        },
        (1500, 4, None),
    ),
    "rare_move": (
        blm.LatentMarkov(2, simple.ITEMS, clusters=blm.Clusters(2)),
        {
            "cluster": [0.75, 0.25],
            "initial": [[0.9, 0.1]] * 2,
            "transition": [[[0.99, 0.01], [0.5, 0.5]], [[0.91, 0.09], [0.5, 0.5]]],
            **SHARP,
        },
        (4000, 5, 40),
    ),
    # At the third wave the states have the same mean response, and people tend to move.
    "by_time": (
        BY_TIME,
        {
            "initial": [0.6, 0.4],
            "transition": [[[0.8, 0.2], [0.2, 0.8]], [[0.3, 0.7], [0.8, 0.2]]],
            "response_a": [[[0.9, 0.1], [0.1, 0.9]]] * 3,
            "response_b": [[[0.9, 0.1], [0.1, 0.9]]] * 2 + [[[0.1, 0.9], [0.9, 0.1]]],
            "response_y": [[[0.9, 0.1], [0.1, 0.9]]] * 2 + [[[0.5, 0.5], [0.5, 0.5]]],
        },
        (2000, 3, None),
    ),
}


def simulated(name):
    model, truth, (n, waves, size) = HARD[name]
    frame = simple.grid(n, range(waves))
    frame["school"] = frame["id"] // (size or 1)
    template = simple.panel(frame, cluster="school" if size else None)
    return model, blm.simulate(model, truth, template, seed=3)


def ordered(spread):
    """By array, in rising order: what does not depend on how two equal means are numbered."""
    return np.concatenate([np.sort(x.to_numpy(), axis=None) for x in spread.data_vars.values()])


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x not in ("moves", "by_time"))) for x in HARD],
)
def test_posterior_bootstrap_and_observed_errors_agree(name):
    model, panel = simulated(name)
    fit = quietly(blm.fit_ml, model, panel, starts=8, seed=1)
    post = quietly(blm.sample, model, panel, 250, 2, seed=1, tune=150, starts=8)
    boot = blm.bootstrap(fit, 150, "cluster" if panel.cluster else "subject", seed=1)
    assert "ambiguous" not in " ".join(post.warnings + boot.warnings)
    # "moves" has a second mode, nearly as high, in which state 3 is one of the two that are alike.
    assert len(post.modes) == 1 + (name == "moves")
    drawn = post.idata["posterior"]
    if name == "moves":
        drawn = xr.Dataset(dict(drawn.data_vars)).where(
            drawn["response_a"].sel(state=3, a_level=1, drop=True) > 0.5
        )
    deviations = fit.se.map(lambda x: drawn[x.name].std(["chain", "draw"]))
    means = fit.params.map(lambda x: drawn[x.name].mean(["chain", "draw"]))
    for other in (deviations, boot.se):
        free = ordered(fit.se) != 0
        ratios = ordered(other)[free] / ordered(fit.se)[free]
        assert ratios.min() > 0.7 and ratios.max() < 1.4
    assert (np.abs(ordered(means) - ordered(fit.params)) < 2 * ordered(fit.se).max()).all()


def test_states_that_the_data_do_not_separate_are_called_ambiguous():
    frame = simple.frame(150, **{f"response_{item}": [[0.6, 0.4]] * 2 for item in "aby"})
    with pytest.warns(blm.FitWarning) as caught:
        post = blm.sample(simple.PLAIN, simple.panel(frame), 200, 2, seed=1, starts=4)
    assert any("states 1 and 2 are ambiguous" in str(x.message) for x in caught)
    assert any("ambiguous" in message for message in post.warnings)


@pytest.mark.parametrize("estimator", [blm.fit_ml, blm.fit_map])
def test_states_rise_at_every_wave_whatever_the_start(estimator):
    panel = simple.panel(simple.frame(600, times=(1, 2, 3)))
    fit = blm.fit_ml(BY_TIME, panel, starts=1)
    crossed = {name: x.to_numpy().copy() for name, x in fit.params.items()}
    for item in "aby":
        crossed[f"response_{item}"][1] = crossed[f"response_{item}"][1, ::-1]
    crossed["transition"] = np.array(
        [crossed["transition"][0, :, ::-1], crossed["transition"][1, ::-1]]
    )
    again = estimator(BY_TIME, panel, start=crossed)
    assert abs(again.params - fit.params).max().to_array().max() < 0.02


def occasions(measurement, times=(1, 2, 3, 4), asked=None, late=False, states=2, **parts):
    frame = simple.frame(60, times=times)
    for item, waves in (asked or {}).items():
        frame[item] = frame[item].where(frame["time"].isin(waves))
    frame = frame[(frame["time"] > 1) | (frame["id"] % 2 == 0) | (not late)]
    panel = simple.panel(frame, align="entry" if late else "first")
    return Labeller(bind(blm.LatentMarkov(states, measurement, **parts), panel))


EACH, MOVES = BY_TIME.measurement, BY_TIME.transition
ABSORBING = [[1, 1, 1], [1, 1, 1], [0, 0, 1]]


@pytest.mark.parametrize(
    ("options", "spans"),
    [
        ({"transition": MOVES}, [[0], [1], [2], [3]]),
        ({}, [[0, 1, 2, 3]]),
        ({"times": (1, 2)}, [[0], [1]]),
        ({"times": (1, 2), "initial": blm.Initial("stationary")}, [[0, 1]]),
        ({"times": (1, 2), "transition": blm.Transition(formula="age")}, [[0], [1]]),
        ({"times": (1, 2), "transition": blm.Transition("equal")}, [[0, 1]]),
        ({"transition": blm.Transition(breaks=[2])}, [[0], [1, 2, 3]]),
        ({"transition": MOVES, "late": True}, [[0, 1], [2], [3]]),
        ({"transition": MOVES, "clusters": blm.Clusters(2)}, [[0], [1], [2], [3]]),
        ({"transition": MOVES, "clusters": blm.Clusters(2, stayers=True)}, [[0, 1, 2, 3]]),
        ({"transition": blm.Transition(by_time=True, formula="school")}, [[0, 1, 2, 3]]),
        (
            {"transition": blm.Transition(by_time=True, formula="school", link="global")},
            [[0], [1, 2, 3]],
        ),
        (
            {"transition": blm.Transition(ABSORBING, by_time=True), "states": 3},
            [[0], [1], [2], [3]],
        ),
        ({"transition": MOVES, "measurement": [*EACH, blm.Dropout()]}, [[0, 1, 2], [3]]),
        (
            {
                "transition": MOVES,
                "measurement": [blm.Categorical(["a", "b"]), blm.Poisson("y")],
                "asked": {"a": [1, 2], "b": [3], "y": [4]},
            },
            [[0, 1], [2], [3]],
        ),
    ],
)
def test_waves_are_renumbered_apart_only_where_the_model_stays_the_same(options, spans):
    labeller = quietly(occasions, **({"measurement": EACH} | options))
    assert [span.tolist() for span in labeller.spans] == spans
    bound = labeller.bound
    theta = np.random.default_rng(0).normal(0, 0.5, bound.structure.size)
    for scope in labeller.state_scopes:
        assert scope.rivals
        for order in scope.rivals:
            moved = labeller.apply(theta, scope.relabelling(order))
            assert not np.allclose(moved, theta)
            assert bound.loglik(moved) == pytest.approx(bound.loglik(theta), abs=1e-8)
            np.testing.assert_allclose(
                labeller.canonical(moved), labeller.canonical(theta), atol=1e-7
            )


def test_results_that_number_their_states_differently_are_not_compared_in_silence(tmp_path):
    model, truth, _ = HARD["spread"]
    panel = blm.simulate(model, truth, n_subjects=200, n_times=5, seed=1)
    fit = blm.fit_ml(model, panel, starts=4, seed=1)
    # A firm prior on the means decides their order, and the spreads go with them.
    means = blm.Prior("Normal", mu=[-0.2, 0.2], sigma=0.01)
    other = blm.LatentMarkov(2, model.measurement, priors={"response_g_location": means})
    mirrored = fit.params.isel({dim: [1, 0] for dim in fit.params.dims}).drop_vars(
        fit.params.coords
    )
    blm.fit_map(other, panel, start=mirrored).save(tmp_path / "map.nc")
    with pytest.warns(blm.FitWarning, match="map numbers some states or classes otherwise than ml"):
        blm.compare_estimates(fit, blm.load(tmp_path / "map.nc"))


def test_a_wave_that_few_reach_is_not_called_ambiguous():
    frame = simple.frame(9000, times=(1, 2, 3), **SHARP).query("time < 3 or id % 150 == 0")
    frame = frame.assign(a=frame["a"].where(frame["id"] % 7 > 0))
    assert blm.bootstrap(blm.fit_ml(BY_TIME, simple.panel(frame), 1), 10, seed=1).warnings == []


def test_classes_with_symmetric_moves_are_ordered_by_staying():
    fit = table.fit("multilevel_five_states")
    swapped = fit.params.isel(cluster_class=[1, 0]).assign_coords(cluster_class=[1, 2])
    for found in fit, quietly(blm.fit_ml, fit.model, fit.panel, start=swapped):
        first, second = found.params["transition"].values[:, 0, 0]
        assert first < second
