"""A two-state model of three binary items, to which a test adds the one thing that it is about."""

import numpy as np
import pandas as pd

import bayeslm as blm

ITEMS = blm.Categorical(["a", "b", "y"])
TRUTH = {
    "initial": [0.6, 0.4],
    "transition": [[0.85, 0.15], [0.2, 0.8]],
    **{f"response_{item}": [[0.9, 0.1], [0.15, 0.85]] for item in "aby"},
}
PLAIN = blm.LatentMarkov(2, ITEMS)


def grid(n, times):
    """Subjects with an ``age`` that rises, one of twelve schools, and stand-ins for ``y``."""
    rng, subject = np.random.default_rng(0), np.arange(n).repeat(len(times))
    wave = np.tile(np.arange(len(times)), n)
    return pd.DataFrame(
        {
            "id": subject,
            "time": np.tile(times, n),
            "age": rng.integers(20, 40, n)[subject] + 2 * wave,
            "school": subject % 12,
            "y": rng.integers(2, size=len(subject)),
        }
    )


def frame(n=400, times=(1, 2, 3, 4, 5), model=PLAIN, **truth):
    template = blm.Panel(grid(n, times), "id", "time")
    return blm.simulate(model, TRUTH | truth, template, seed=1).frame


def panel(frame, **options):
    return blm.Panel(frame, "id", "time", **options)


def fit(frame, measurement=ITEMS, starts=2, **parts):
    data = frame if isinstance(frame, blm.Panel) else panel(frame)
    return blm.fit_ml(blm.LatentMarkov(2, measurement, **parts), data, starts, seed=0)
