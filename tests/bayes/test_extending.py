"""The built model as a PyMC user would treat it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.initial_point import make_initial_point_fn

import bayeslm as blm
from bayeslm import compat
from bayeslm.bayes.model import UNCOMPILED
from bayeslm.model.substitution import _owners
from tests import simple, table
from tests.oracle import Oracle
from tests.table import MODELS, TIMES, quietly


@pytest.fixture(autouse=True)
def uncompiled(request):
    flags = {} if request.node.get_closest_marker("slow") else {"mode": UNCOMPILED, "cxx": ""}
    with pytensor.config.change_flags(**flags):
        yield


def small(name):
    return table.panel(name, 40)


@pytest.mark.parametrize("name", table.NAMES)
def test_a_tensor_can_take_the_place_of_every_parameter(name):
    fit = table.fit(name)
    structure, truth = fit._estimate.structure, table.truth(name)
    owners = _owners(structure, ())
    if structure.constraints:
        with pytest.raises(blm.ModelError, match="build the constraint into your tensor"):
            blm.build(fit.model, fit.panel, parameters={x: truth[x].values for x in owners})
        return
    assert sorted(p.name for own in owners.values() for p in own) == sorted(structure.priors)
    if dies := name == "visits_to_death":
        with pytest.raises(blm.ModelError, match="exact"):
            blm.build(fit.model, fit.panel, observed=True)
    with pm.Model() as built:
        step = pm.Normal("step")
        given = {x: pt.as_tensor(truth[x].values) for x in owners}
        # One direction in which a tensor can move and stay in the model: towards the estimate.
        moving = next((x for x in owners if x.endswith(("_coef", "_intercept"))), None)
        if moving:
            change = 0.01 * (fit.params[moving] - truth[moving]).values
            given[moving] = given[moving] + step * change
        blm.build(fit.model, fit.panel, parameters=given, observed=not dies)
    assert built.free_RVs == [step, *(built[f"{x}_offset"] for x in structure.effects.levels)]
    (each,) = built.logp(built["loglik" if dies else "responses"], sum=False)
    typical = {x: pt.zeros(built.initial_point()[x.name].shape) for x in built.value_vars[1:]}
    each = pytensor.graph.graph_replace(each, typical) if typical else each
    value = built.value_vars[0]
    slope = pytensor.grad(each.sum(), value, disconnected_inputs="ignore")
    at = pytensor.function([value], [each, slope], on_unused_input="ignore")
    found, gradient = at(0.0)
    assert found.sum() == pytest.approx(
        fit._estimate.bound.given.loglik(structure.read(truth)), abs=1e-6
    )
    assert gradient == pytest.approx((at(0.01)[0] - at(-0.01)[0]).sum() / 0.02, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", ["tridiagonal", "multilevel", "missingness", "lagged"])
def test_the_observed_variable_has_each_units_density_for_any_responses(name):
    model, panel, truth = MODELS[name], small(name), table.truth(name)
    given = {x: truth[x].values for x in _owners(table.fit(name)._estimate.structure, ())}
    built = blm.build(model, panel, parameters=given, observed=True)
    oracle, unit = Oracle(model, truth, TIMES), panel.cluster or "id"
    expected = [oracle.solve(x, panel.cluster)[0] for _, x in list(panel.frame.groupby(unit))[:3]]
    found = built.logp(sum=False)[0].eval()
    np.testing.assert_allclose(found[:3], expected, atol=1e-8)
    data = built.rvs_to_values[built["responses"]].data
    drawn = pm.draw(built["responses"], random_seed=1)
    assert drawn.shape == data.shape and not np.array_equal(drawn, data, equal_nan=True)
    # The first unit keeps its responses, and the others get new ones.
    mixed = pm.logp(built["responses"], pt.constant(np.concatenate([data[:1], drawn[1:]]))).eval()
    assert mixed[0] == pytest.approx(found[0]) and np.isfinite(mixed).all()
    assert not np.allclose(mixed[1:], found[1:])


def test_draws_of_the_responses_follow_the_parameters():
    panel = simple.panel(simple.frame(500))
    given = {name: np.array(values) for name, values in simple.TRUTH.items()}
    built = blm.build(simple.PLAIN, panel, parameters=given, observed=True)
    drawn = pm.draw(built["responses"], 20, random_seed=1)
    states = [given["initial"] @ np.linalg.matrix_power(given["transition"], t) for t in range(5)]
    np.testing.assert_allclose(
        drawn.mean(axis=(0, 1, 3)), states @ given["response_a"][:, 1], atol=0.012
    )


def test_the_model_can_be_copied_and_intervened_on():
    model, panel = MODELS["tridiagonal"], small("tridiagonal")
    built = blm.build(model, panel, observed=True)
    point = built.initial_point()
    assert built.copy().compile_logp()(point) == pytest.approx(built.compile_logp()(point))
    done = pm.do(built, {"initial": np.array([0.2, 0.3, 0.5])})
    assert len(done.free_RVs) == len(built.free_RVs) - 1
    np.testing.assert_allclose(
        done.initial_point()["ability_gap_log_exp_m1__"], point["ability_gap_log_exp_m1__"]
    )


@pytest.mark.parametrize("mu", [0, [1, -1]])
def test_prior_draws_are_valid_models(mu):
    priors = {"threshold_y_centred": blm.Prior("Normal", mu=mu, sigma=2)}
    model = blm.LatentMarkov(2, blm.Ordinal("y"), priors=priors)
    built = blm.build(model, small("basic"))
    cuts, responses = pm.draw(
        [built["threshold_y_centred"], built["response_y"]], 600, random_seed=1
    )
    np.testing.assert_allclose(responses.sum(axis=-1), 1)
    plain = np.random.default_rng(0).normal(mu, 2, (100_000, 2))
    np.testing.assert_allclose(
        cuts.mean(axis=0), plain[plain[:, 0] < plain[:, 1]].mean(axis=0), atol=0.25
    )


def test_a_covariate_in_dollars_is_jittered_on_its_own_scale_and_its_slopes_are_labelled():
    frame = simple.frame(100).assign(income=lambda x: 2000.0 * x["age"])
    model = blm.LatentMarkov(2, simple.ITEMS, transition=blm.Transition(formula="income"))
    built = blm.build(model, simple.panel(frame))
    jittered, logp = (
        make_initial_point_fn(model=built, jitter_rvs=set(built.free_RVs)),
        built.compile_logp(),
    )
    assert min(logp(jittered(seed)) for seed in range(5)) > 2 * logp(built.initial_point())
    (axis,) = built.named_vars_to_dims["transition_coef_free"]
    assert built.coords[axis] == ("income, 1, 2", "income, 2, 1")


@pytest.mark.parametrize("observed", [False, True])
def test_single_precision(observed):
    model, panel = MODELS["probit"], small("probit")
    built = blm.build(model, panel, observed=observed)
    double = built.compile_logp()(built.initial_point())
    with pytensor.config.change_flags(floatX="float32"):
        built = blm.build(model, panel, observed=observed)
        point = built.initial_point()
        assert built.compile_logp()(point) == pytest.approx(double, rel=1e-5)
        assert np.isfinite(built.compile_dlogp()(point)).all()


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("basic", {"transtion": lambda: np.eye(2)}, "Did you mean 'transition'"),
        (
            "chain_covariates",
            {"transition": lambda: np.eye(2)},
            "follows from other.*transition_coef",
        ),
        (
            "basic",
            {"transition": lambda: np.eye(3)},
            r"axes \(from_state, to_state\) of sizes \(2, 2\)",
        ),
        ("basic", {"initial": lambda: pm.Beta("mine", 1, 1, shape=2)}, "must sum to 1"),
        ("tridiagonal", {"transition": lambda: pm.Dirichlet("mine", np.ones((3, 3)))}, "zeros"),
        ("symmetric", {"transition": lambda: pm.Dirichlet("mine", np.ones((3, 3)))}, "equalities"),
        ("basic", {"initial": lambda: pm.Dirichlet("transition", np.ones(2))}, "already has a var"),
    ],
)
def test_a_tensor_that_does_not_fit_is_refused(name, given, message):
    with pm.Model(), pytest.raises(blm.ModelError, match=message):
        blm.build(MODELS[name], small(name), parameters={x: make() for x, make in given.items()})


def test_values_outside_the_model_have_no_density_and_unused_cells_are_pointed_out():
    with pm.Model() as built, pytest.warns(blm.FitWarning, match="fixes some cells of 'ability'"):
        ability = pm.Normal("mine", [0, 2, 4], 0.1)
        blm.build(MODELS["tridiagonal"], small("tridiagonal"), parameters={"ability": ability})
    logp, point = built.compile_logp(built["loglik"]), built.initial_point()
    assert logp(point | {"mine": np.array([7.0, 2, 4])}) == logp(point) > -np.inf
    assert logp(point | {"mine": np.array([0.0, 4, 2])}) == -np.inf


def test_a_linear_links_coefficients_can_be_given():
    model, panel, truth = MODELS["linear"], small("linear"), table.truth("linear")
    built = blm.build(
        model, panel, parameters={"transition_delta": truth["transition_delta"].values}
    )
    np.testing.assert_allclose(pm.draw(built["transition"]), truth["transition"], atol=1e-12)


def test_as_posterior_puts_the_labels_in_order_and_keeps_the_users_variables(tmp_path):
    post = table.posterior("chain_covariates")
    theta, labeller = post._estimate.theta.copy(), table.Labeller(post._estimate.bound)
    theta[1] = [labeller.apply(x, labeller.state_scopes[0].relabelling((1, 0))) for x in theta[1]]
    values = post._estimate.report(theta.reshape(200, -1)).reshape(2, 100, -1)
    draws = post._estimate.cells.dataset(values, **post._estimate.lead())
    draws = draws.drop_vars(["initial", "transition"]).assign_coords(side=["left", "right"])
    draws["mine"] = ("chain", "draw", "side"), np.random.default_rng(0).normal(size=(2, 100, 2))
    with pytest.warns(blm.FitWarning) as caught:
        back = blm.as_posterior(compat.inference_data({"posterior": draws}), post.model, post.panel)
    assert any("your own variables keep the sampler's numbering" in str(x.message) for x in caught)
    xr.testing.assert_allclose(back.params, post.params)
    back.save(tmp_path / "own.nc")
    for result in (back, blm.load(tmp_path / "own.nc")):
        xr.testing.assert_equal(result.idata["posterior"]["mine"], draws["mine"])
        assert result.priors == {}
        with pytest.raises(blm.ModelError, match="compute_log_prior"):
            result.to_arviz(log_prior=True)
    with pytest.raises(blm.ModelError, match=r"lack some of its variables.*'response_v'"):
        blm.as_posterior(
            compat.inference_data({"posterior": draws.drop_vars("response_v")}),
            post.model,
            post.panel,
        )


def test_as_posterior_reads_axes_and_labels_by_name():
    post = table.posterior("chain_covariates")
    draws = compat.group(post.idata, "posterior").isel(draw=slice(20))
    draws["transition_free"] = draws["transition_coef"] * 2
    turned = draws.isel({dim: slice(None, None, -1) for dim in set(draws.dims) - {"chain", "draw"}})
    usual, found = (
        quietly(blm.as_posterior, compat.inference_data({"posterior": x}), post.model, post.panel)
        for x in (draws, turned.transpose(*reversed(list(turned.dims))))
    )
    xr.testing.assert_allclose(found.params, usual.params)
    own = found.idata["posterior"]["transition_free"]
    xr.testing.assert_allclose(
        own.transpose(*draws["transition_free"].dims), draws["transition_free"]
    )


def test_axes_and_labels_in_another_order_are_refused():
    model, panel = MODELS["basic"], small("basic")
    with (
        pm.Model(coords={"subject": panel.ids[::-1]}),
        pytest.raises(blm.ModelError, match="order"),
    ):
        blm.build(model, panel, parameters={}, observed=True)
    with pm.Model(coords={"from_state": [1, 2], "to_state": [1, 2]}):
        turned = pm.Dirichlet("turned", np.ones((2, 2)), dims=("to_state", "from_state"))
        with pytest.raises(blm.ModelError, match="transpose it"):
            blm.build(model, panel, parameters={"transition": turned})


def test_slopes_in_dollars_can_be_given_and_their_unused_cells_are_pointed_out():
    frame = small("basic").frame.assign(income=lambda x: 5e4 + 100.0 * np.arange(len(x)))
    model = blm.LatentMarkov(
        2, MODELS["basic"].measurement, transition=blm.Transition(formula="income")
    )
    panel, moves = blm.Panel(frame, "id", "time"), 1 - np.eye(2)
    with pm.Model() as built:
        given = {
            "transition_intercept": pm.Normal("a", shape=(2, 2)) * moves,
            "transition_coef": pm.Normal("b", 0, 1e-5, shape=(1, 2, 2)) * moves,
        }
        blm.build(model, panel, parameters=given)
    assert np.isfinite(built.compile_logp()(built.initial_point()))
    with pm.Model(), pytest.warns(blm.FitWarning, match="no effect"):
        blm.build(model, panel, parameters={"transition_coef": np.full((1, 2, 2), 3e-5)})


def test_large_codes_of_categories_are_told_apart():
    densities, frame = [], simple.frame(10)
    for shift in (0, 200_000):
        panel = blm.Panel(frame.assign(y=frame.y + shift), "id", "time")
        built = blm.build(blm.LatentMarkov(2, blm.Categorical("y")), panel, observed=True)
        other = 1 + 2 * shift - built.rvs_to_values[built["responses"]].data
        densities.append(pm.draw(pm.logp(built["responses"], other), random_seed=1))
    np.testing.assert_allclose(*densities)


def test_arviz_gets_the_log_prior_and_labelled_responses():
    from scipy import stats

    post = table.posterior("basic")
    data = post.to_arviz(log_prior=True)
    initial = data["posterior"]["initial"].values[1, 7]
    assert data["log_prior"]["initial"][1, 7] == pytest.approx(
        stats.dirichlet([1.5, 1.5]).logpdf(initial)
    )
    seen = data["observed_data"]["y"]
    frame = post.panel.frame.set_index(["id", "time"])
    keys = list(zip(seen["y_subject"].values, seen["y_occasion"].values, strict=True))
    np.testing.assert_array_equal(frame.loc[keys, "y"], seen)


def own_model():
    """The manual's model, whose posterior is near that under the default priors."""
    model, panel = MODELS["basic"], table.panel("basic")
    with pm.Model() as built:
        sticky = pm.Gamma("sticky", 4, 4)
        mine = pm.Dirichlet("mine", 1 + sticky * np.eye(2))
        blm.build(model, panel, parameters={"transition": mine}, observed=True)
    return built


def assert_like_sample(idata, within):
    ours = table.posterior("basic").summary()
    theirs = quietly(blm.as_posterior, idata, MODELS["basic"], table.panel("basic"))
    assert "sticky" in theirs.idata["posterior"]
    assert ((theirs.summary()["mean"] - ours["mean"]).abs() < within * ours["sd"]).all()


@pytest.mark.slow
def test_a_users_model_goes_through_pymcs_whole_workflow():
    quiet = {"progressbar": False, "random_seed": 1}
    with own_model():
        prior = pm.sample_prior_predictive(3, random_seed=1)
        idata = pm.sample(300, tune=300, chains=2, cores=2, **quiet)
        few = idata.isel(draw=slice(3))
        replicates = pm.sample_posterior_predictive(few, **quiet)
        pointwise = pm.compute_log_likelihood(few, extend_inferencedata=False, progressbar=False)
        priors = pm.stats.compute_log_prior(few, extend_inferencedata=False, progressbar=False)
    assert_like_sample(idata, 0.5)
    assert prior["prior_predictive"]["responses"].shape == (1, 3, 600, 4, 2)
    assert replicates["posterior_predictive"]["responses"].shape == (2, 3, 600, 4, 2)
    assert pointwise["responses"].dims == ("chain", "draw", "subject")
    params = {x: few["posterior"][x].values[1, 2] for x in table.truth("basic")}
    estimate = table.fit("basic")._estimate
    assert pointwise["responses"][1, 2].sum() == pytest.approx(
        estimate.bound.loglik(estimate.structure.read(params))
    )
    assert {"sticky", "mine", "initial"} <= set(priors)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["numpyro", "blackjax", "smc", "advi", "map"])
def test_other_estimators_of_pymc(method):
    quiet = {"progressbar": False, "random_seed": 1}
    with own_model():
        if method == "map":
            found = pm.find_MAP(progressbar=False)
            found = found.get("posterior", found)
            expected = table.fit("basic").params["transition"]
            np.testing.assert_allclose(np.squeeze(found["transition"]), expected, atol=0.01)
        elif method == "smc":
            assert_like_sample(pm.sample_smc(400, chains=1, **quiet), 1)
        elif method == "advi":
            options = {"obj_optimizer": pm.adam(learning_rate=0.01)}
            assert_like_sample(pm.fit(3000, **options, **quiet).sample(200, random_seed=1), 1.5)
        else:
            pytest.importorskip(method)
            assert_like_sample(
                pm.sample(200, tune=200, chains=1, nuts_sampler=method, **quiet), 0.6
            )


@pytest.mark.slow
@pytest.mark.parametrize("observed", [False, True])
def test_jax_has_the_same_density_and_gradient(observed):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    built = blm.build(MODELS["probit"], small("probit"), observed=observed)
    point = built.initial_point()
    value, slopes = jax.value_and_grad(get_jaxified_logp(built))(
        [point[x.name] for x in built.value_vars]
    )
    assert abs(value) == pytest.approx(abs(built.compile_logp()(point)))
    found = np.concatenate([np.ravel(x) for x in slopes]) * -np.sign(value)
    np.testing.assert_allclose(found, built.compile_dlogp()(point), atol=1e-8)
