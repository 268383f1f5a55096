"""Small pooled models, and their integrals over the effects on a fine grid."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp

import bayeslm as blm
from tests.table import quietly

ITEMS = ["a", "b"]
MOVES = blm.LatentMarkov(
    2, blm.Categorical(ITEMS), transition=blm.Transition(formula="(1 | school)")
)
MOVES_TRUTH = {
    "initial": [0.6, 0.4],
    "transition_intercept": [[0, -1.2], [-0.8, 0]],
    "transition_school_sd": [[0, 0.9], [0.7, 0]],
    "response_a": [[0.9, 0.1], [0.15, 0.85]],
    "response_b": [[0.85, 0.15], [0.1, 0.9]],
}
LEVELS = blm.LatentMarkov(2, blm.Gaussian("g", formula="(1 | id)"))
LEVELS_TRUTH = {
    "initial": [0.5, 0.5],
    "transition": [[0.85, 0.15], [0.2, 0.8]],
    "response_g_intercept": [0, 3],
    "response_g_sd": 1,
    "response_g_id_sd": 1,
}


def template(schools, pupils, waves=5, first=0):
    subject, rng = np.arange(schools * pupils).repeat(waves), np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": subject,
            "time": np.tile(np.arange(waves), schools * pupils),
            "school": first + subject // pupils,
            "room": subject // max(pupils // 4, 1),
            "area": rng.integers(12, size=schools * pupils)[subject],
            "teacher": rng.integers(15, size=len(subject)),
            "x": rng.normal(size=len(subject)).round(1),
        }
    )
    return blm.Panel(frame, "id", "time")


def schools(count=25, pupils=30, seed=1, first=0):
    return blm.simulate(MOVES, MOVES_TRUTH, template(count, pupils, first=first), seed=seed)


def subjects(count=150, seed=1):
    return blm.simulate(LEVELS, LEVELS_TRUTH, n_subjects=count, n_times=6, seed=seed)


@cache
def fit(kind):
    model, panel = (MOVES, schools()) if kind == "moves" else (LEVELS, subjects())
    return quietly(blm.fit_ml, model, panel, starts=1)


def _smoothed(initial, moves, emission):
    """Log-likelihoods (node, subject), and P(state) as (node, subject, time, state)."""
    forward, backward = [initial * emission[:, :, 0]], [np.ones_like(emission[:, :, 0])]
    for t in range(1, emission.shape[2]):
        forward.append(forward[-1] @ moves * emission[:, :, t])
        backward.insert(0, (backward[0] * emission[:, :, -t]) @ np.swapaxes(moves, -1, -2))
    joint = np.stack([a * b for a, b in zip(forward, backward, strict=True)], axis=2)
    total = forward[-1].sum(-1) + 1e-300
    return np.log(total), joint / total[..., None, None]


def integrate(params, frame, size=41):
    """Each group's log-likelihood, mean effects and their deviations; and P(state) by row."""
    p = {name: np.asarray(x) for name, x in params.items()}
    moving, waves = "transition_school_sd" in p, frame["time"].nunique()
    z = np.linspace(-6, 6, size if moving else 10 * size)
    nodes = np.stack(np.meshgrid(*[z] * (1 + moving)), -1).reshape(-1, 1 + moving)
    prior = stats.norm.logpdf(nodes).sum(1) + (1 + moving) * np.log(z[1] - z[0])
    effects = nodes * (
        p["transition_school_sd"][[0, 1], [1, 0]] if moving else p["response_g_id_sd"]
    )
    found = []
    for _, rows in frame.groupby("school" if moving else "id"):
        if moving:
            up, down = expit(p["transition_intercept"][[0, 1], [1, 0]] + effects).T
            moves = np.stack([1 - up, up, down, 1 - down], -1).reshape(-1, 2, 2)
            emission = np.prod([p[f"response_{x}"].T[rows[x]] for x in ITEMS], axis=0)[None]
        else:
            moves, means = p["transition"], p["response_g_intercept"] + effects[:, :, None]
            emission = stats.norm.pdf(rows[["g"]].to_numpy(), means, p["response_g_sd"])
        emission = np.broadcast_to(np.nan_to_num(emission, nan=1.0), (len(nodes), len(rows), 2))
        logs, states = _smoothed(p["initial"], moves, emission.reshape(len(nodes), -1, waves, 2))
        total = logsumexp(heights := logs.sum(1) + prior)
        weights = np.exp(heights - total)
        mean = weights @ effects
        spread = np.sqrt(weights @ (effects - mean) ** 2)
        found.append((total, mean, spread, np.tensordot(weights, states, 1).reshape(-1, 2)))
    logliks, means, spreads, states = zip(*found, strict=True)
    return np.array(logliks), np.array(means), np.array(spreads), np.vstack(states)
