"""A survey's design: which subjects were sampled together, and in which strata."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeslm.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Design:
    """Every sampling unit of the file counts, also one whose subjects all have the weight 0."""

    #: Each subject's sampling unit, and each unit's stratum.
    unit: Ints
    stratum: Ints

    @classmethod
    def of(cls, n: int, strata: Ints | None, psu: Ints | None) -> Design:
        """From each subject's codes. Those of ``psu`` are read within their strata."""
        strata = np.zeros(n, dtype=np.int64) if strata is None else strata.astype(np.int64)
        keys, unit = np.unique(
            strata * n + (np.arange(n) if psu is None else psu), return_inverse=True
        )
        return cls(unit, np.unique(keys // n, return_inverse=True)[1])

    @property
    def sizes(self) -> Ints:
        """The units in each stratum."""
        return np.bincount(self.stratum)

    def degrees(self, subjects: Ints) -> int:
        """Of freedom, for a figure that rests on some ``subjects``."""
        held = np.bincount(self.stratum[np.unique(self.unit[subjects])], minlength=len(self.sizes))
        return int(np.minimum(held, np.maximum(self.sizes - 1, 1)).sum())

    def variance(self, subjects: Ints, terms: Floats) -> Floats:
        """That of the sum of ``terms``, which has a row for each of the ``subjects``."""
        totals, sizes = np.zeros((len(self.stratum), terms.shape[1])), self.sizes
        np.add.at(totals, self.unit[subjects], terms)
        means = np.zeros((len(sizes), terms.shape[1]))
        np.add.at(means, self.stratum, totals)
        # A stratum of one unit is compared with zero, the mean of a score.
        means *= ((sizes > 1) / sizes)[:, None]
        centred = totals - means[self.stratum]
        return centred.T @ (centred * (sizes / np.maximum(sizes - 1, 1))[self.stratum, None])

    def resampled(self, rng: np.random.Generator) -> Floats:
        """What multiplies each subject's weight in one bootstrap sample (Rao and Wu, 1988).

        A stratum of n units gives n - 1 draws. One of a single unit is doubled or dropped.
        """
        sizes, order = self.sizes, np.argsort(self.stratum, kind="stable")
        strata = np.repeat(np.arange(len(sizes)), sizes - 1)
        drawn = order[(np.cumsum(sizes) - sizes)[strata] + rng.integers(sizes[strata])]
        own = sizes[self.stratum]
        counts = np.bincount(drawn, minlength=len(own)) * own / np.maximum(own - 1, 1)
        return np.where(own > 1, counts, 2.0 * rng.integers(2, size=len(own)))[self.unit]

    def __str__(self) -> str:
        strata = f" in {len(self.sizes):,} strata" * (len(self.sizes) > 1)
        return f"{len(self.stratum):,} sampling units{strata}"
