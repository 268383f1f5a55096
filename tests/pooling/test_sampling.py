"""The posterior under group terms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayeslm as blm
from bayeslm.bayes.coordinates import coordinates
from bayeslm.kernel.callbacks import Target
from bayeslm.likelihood.binding import bind
from bayeslm.pooling.laplace import integrated
from tests import table
from tests.pooling import direct
from tests.pooling.direct import MOVES, MOVES_TRUTH
from tests.table import quietly


def with_moves(formula, schools, pupils, sd=0.7):
    model, moves = replace(MOVES, transition=blm.Transition(formula=formula)), 1 - np.eye(2)
    names = [f"transition_{x}_sd" for x in ("school", "room", "area", "teacher", "id", "school_x")]
    truth = MOVES_TRUTH | dict.fromkeys(names, sd * moves) | {"transition_coef": [0.3 * moves]}
    return model, blm.simulate(model, truth, direct.template(schools, pupils), seed=1)


def joint_density(bound, point):
    """Of theta and the effects."""
    structure = bound.structure
    sd = structure.deviations(structure.likelihood_tape(point))
    effects = stats.norm.logpdf(point[structure.size :], 0, sd).sum()
    return bound.loglik(point) + structure.prior_tapes[True](point)[-1] + effects


@pytest.mark.parametrize("formula", ["x + (x | school)", "(1 | school) + (1 | teacher)"])
def test_the_sampler_has_the_joint_density_in_its_own_coordinates(formula, monkeypatch):
    monkeypatch.setattr("bayeslm.likelihood.blocks._BLOCK_NODES", 100)
    model, panel = with_moves(formula, 4, 15)
    given = bind(model, panel)
    assert len(given.blocks) > 2
    found = coordinates(integrated(given), np.full(given.structure.size, 0.3))
    target = Target([x.chunk for x in given.blocks], found.tape, *found[:2], found.transport)

    def point(z):
        return found.points(target.keep(z)[None])[0]

    gaps, size = [], given.structure.size + given.structure.effects.size
    for z in 0.3 * np.random.default_rng(0).standard_normal((3, size)):
        (height, slope), steps = target.density(z), 1e-5 * np.eye(size)
        changes = [target.density(z + x)[0] - target.density(z - x)[0] for x in steps]
        np.testing.assert_allclose(slope, np.array(changes) / 2e-5, atol=1e-5, rtol=1e-5)
        stretch = np.linalg.slogdet([(point(z + x) - point(z - x)) / 2e-5 for x in steps])[1]
        gaps.append(height - joint_density(given, point(z)) - stretch)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("name", table.NAMES[-len(table.POOLED) :])
def test_the_pymc_model_has_the_same_likelihood_and_its_draws_come_back(name, observed):
    import pymc as pm
    import pytensor

    from bayeslm.bayes.model import UNCOMPILED

    model, panel = table.MODELS[name], table.panel(name, 60)
    built = blm.build(model, panel, observed=observed)
    with pytensor.config.change_flags(mode=UNCOMPILED, cxx=""):
        rng, shown = np.random.default_rng(0), [*built.free_RVs, *built.deterministics]
        point = {x: y + 0.2 * rng.normal(size=y.shape) for x, y in built.initial_point().items()}
        graphs = [built.datalogp, *built.replace_rvs_by_values(shown)]
        loglik, *values = pytensor.function(built.value_vars, graphs)(**point)
        if observed:
            assert np.isfinite(pm.draw(built["responses"], random_seed=1, mode=UNCOMPILED)).any()
    import xarray as xr

    draws = {
        x.name: (("chain", "draw", *built.named_vars_to_dims.get(x.name, ())), y[None, None])
        for x, y in zip(shown, values, strict=True)
    }
    post = quietly(blm.as_posterior, {"posterior": xr.Dataset(draws)}, model, panel)
    assert post._estimate.fingerprint == pytest.approx(loglik, abs=1e-7)
    assert not [x for x in post.idata["posterior"].data_vars if x.endswith("offset")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "schools", "pupils", "sd"),
    [
        ("(1 | school)", 15, 300, 1.0),
        ("(1 | school)", 15, 300, 0.0),
        ("(1 | school)", 40, 10, 0.0),
        ("(1 | id)", 400, 1, 1.0),
        ("x + (x | school)", 25, 20, 0.7),
        ("(1 | school) + (1 | room)", 25, 40, 0.7),
        ("(1 | school) + (1 | area)", 25, 40, 0.7),
        ("(1 | teacher)", 25, 20, 0.7),
    ],
)
def test_it_needs_no_tuning_and_finds_the_deviations(formula, schools, pupils, sd):
    post = blm.sample(*with_moves(formula, schools, pupils, sd), seed=1)
    found = post.summary().filter(like="_sd[", axis=0)
    assert post.warnings == []
    assert ((found["mean"] - sd).abs() < 3.5 * found["sd"]).all()


@pytest.mark.slow
def test_it_equals_numpyros():
    pytest.importorskip("numpyro")
    from benchmarks import pooling
    from benchmarks.harness import apart, check_density

    post = blm.sample(pooling.MODEL, pooling.schools(20, 15), 2000, 2, seed=1)
    data, points, density = pooling.peer_inputs(post, centred=False)
    chains = apart("peers.pooled:sample", data, points, 2, 500, 2000)
    check_density("NumPyro", density, chains.log_density)
    assert max(pooling.misfit(pooling.as_peer(post), chains.draws)) < 4.5
