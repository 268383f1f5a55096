"""One replicate of each study, as a function of its seed."""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayeslm as blm
from bayeslm.likelihood.alignment import align
from bayeslm.likelihood.binding import bind
from bayeslm.likelihood.labels import Labeller
from bayeslm.likelihood.report import as_dataset, report
from bayeslm.simulation.predictive import prior_draw
from studies.designs import DESIGNS, NULL

COVERAGE_SUBJECTS, TEST_SUBJECTS = 1000, 1000
#: A true value is ranked among this many draws.
RANKED = 99

warnings.simplefilter("ignore", blm.FitWarning)


def coverage(name: str, seed: int) -> pd.Series:
    """Whether each parameter's 95% interval covers the truth. No interval is a miss.

    The truth gets the fit's labels, since states with equal means may be numbered either way.
    """
    design = DESIGNS[name]
    panel = blm.simulate(design.model, design.truth, design.template(COVERAGE_SUBJECTS), seed=seed)
    fit = blm.fit_ml(design.model, panel, starts=3, seed=seed, progress=False)
    summary = fit._estimate.cells.without_effects(fit.summary()).query("note != 'fixed'")
    theta = fit._estimate.structure.read(design.truth)[None]
    theta = align(
        Labeller(fit._estimate.bound), fit._estimate.read(None)[1], theta, fit._estimate.theta
    ).thetas
    true = fit._estimate.cells.table(value=fit._estimate.report(theta)[0])["value"]
    return true[summary.index].between(summary["lower"], summary["upper"])


def ranks(name: str, seed: int) -> pd.Series:
    """The ranks, among posterior draws, of parameters drawn from the model's priors.

    The truth and every draw get the same labelling rule, since a label is no parameter.
    """
    design = DESIGNS[name]
    template = design.template(design.calibrated_on)
    prior = bind(design.model, template)
    theta = prior_draw(prior, np.random.default_rng(seed))
    params = as_dataset(prior.structure, report(prior.structure, theta, prior))
    panel = blm.simulate(design.model, dict(params), template, seed=seed)
    post = blm.sample(design.model, panel, 300, 2, seed, tune=200, starts=6, progress=False)
    # The coordinates of theta are scaled to each panel.
    theta = np.concatenate([post._estimate.structure.read(params), theta[post.n_params :]])
    labeller = Labeller(post._estimate.bound, priors=True)
    thetas = np.array(
        [labeller.canonical(x.copy()) for x in (theta, *post._estimate.thetas(RANKED))]
    )
    values = post._estimate.report(thetas)
    found = post._estimate.cells.table(
        rank=(values[1:] < values[0]).sum(axis=0), fixed=post._estimate.cells.fixed
    )
    loglik = np.array([post._estimate.bound.given.loglik(x) for x in thetas])
    return pd.concat(
        [found.query("not fixed")["rank"], pd.Series({"loglik": (loglik[1:] < loglik[0]).sum()})]
    )


def rejections(name: str, seed: int) -> pd.Series:
    """Whether a true tridiagonal null is rejected at 5%, by each null distribution."""
    panel = blm.simulate(NULL.model, NULL.truth, NULL.template(TEST_SUBJECTS), seed=seed)
    free = dataclasses.replace(NULL.model, transition=blm.Transition())
    test = blm.lr_test(
        *(blm.fit_ml(x, panel, starts=1, seed=seed, progress=False) for x in (NULL.model, free))
    )
    return (
        pd.Series(
            {"chi-bar-squared": test.pvalue, "chi-squared": stats.chi2.sf(test.statistic, test.df)}
        )
        < 0.05
    )
