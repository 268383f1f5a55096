"""A model file's ``[simulate]`` table: a study's design, and the true parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.arrays import Array
from bayeslm.data.panel import Panel
from bayeslm.errors import ModelError
from bayeslm.model.latent_markov import LatentMarkov
from bayeslm.parts.spec import Spec
from bayeslm.plain import Plain, check_keys, numbers, thaw
from bayeslm.simulation.simulate import simulate

MOST_ROWS = 20_000_000
#: Each distribution's arguments, with their defaults.
_DISTRIBUTIONS: dict[str, dict[str, Plain]] = {
    "normal": {"mean": 0.0, "sd": 1.0},
    "uniform": {"low": 0.0, "high": 1.0},
    "bernoulli": {"p": 0.5},
    "choice": {"values": (), "p": None},
}


def check_rows(subjects: int, times: int) -> None:
    if subjects * times > MOST_ROWS:
        raise ModelError(
            f"the limit on a simulated panel is {MOST_ROWS:,} rows; use fewer subjects or times"
        )


class Covariate(Spec):
    """A column's distribution, and whether it is drawn for each subject, occasion or cluster."""

    def __init__(self, name: str, table: object) -> None:
        self.name = name
        if not isinstance(table, Mapping) or "distribution" not in table:
            raise self._refuse('give a table such as { distribution = "normal", sd = 2 }')
        self.distribution, self.per = table["distribution"], table.get("per", "subject")
        self._choice("distribution", _DISTRIBUTIONS)
        self._choice("per", ("subject", "occasion", "cluster"))
        defaults = _DISTRIBUTIONS[self.distribution]
        check_keys(f"the covariate {name!r}", table, ["distribution", "per", *defaults])
        self.arguments = {key: table.get(key, value) for key, value in defaults.items()}
        if self.distribution == "choice":
            self._check_choice()
        else:
            self._check_numbers()

    def _refuse(self, reason: str) -> ModelError:
        return ModelError(f"the covariate {self.name!r}: {reason}")

    def _check_numbers(self) -> None:
        given = self.arguments
        for key, value in given.items():
            if type(value) not in (int, float) or not abs(value) < 1e15:
                raise self._refuse(f"{key} must be a number, not {value!r}")
        if not 0 <= given.get("p", 0) <= 1:
            raise self._refuse("p must be between 0 and 1")
        if given.get("sd", 1) <= 0:
            raise self._refuse("sd must be above 0")
        if given.get("low", 0) >= given.get("high", 1):
            raise self._refuse("low must be below high")

    def _check_choice(self) -> None:
        values = self._labels("values", self.arguments["values"])
        if not values:
            raise self._refuse("choice needs a list of values")
        given = self.arguments["p"]
        p = np.full(len(values), 1 / len(values))
        if given is not None:
            p = np.array(numbers(f"p of the covariate {self.name!r}", given))
        if p.shape != (len(values),) or not 0 <= p.min() <= p.max() <= 1 or abs(p.sum() - 1) > 0.01:
            raise self._refuse("p must give each value a probability, and sum to 1")
        self.arguments["p"] = p / p.sum()

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        given = self.arguments
        match self.distribution:
            case "normal":
                return rng.normal(given["mean"], given["sd"], size)
            case "uniform":
                return rng.uniform(given["low"], given["high"], size)
            case "bernoulli":
                return (rng.random(size) < given["p"]).astype(int)
        return pd.Index(given["values"]).to_numpy()[rng.choice(len(given["p"]), size, p=given["p"])]


@dataclass(frozen=True, repr=False)
class Design(Spec):
    """Subjects seen at every time, in clusters of nearly equal size."""

    subjects: int
    times: Plain
    params: Mapping[str, Plain]
    clusters: int | None = None
    seed: int = 1
    covariates: Mapping[str, Plain] | None = None

    def __post_init__(self) -> None:
        self._count("subjects")
        self._count("seed", least=0)
        if not isinstance(self.times, list | tuple):
            self._count("times")
            check_rows(self.subjects, self.times)
            self._set("times", range(1, self.times + 1))
        self._set("times", self._labels("times", self.times))
        if len({float if type(time) is int else type(time) for time in self.times}) != 1:
            raise self._refuse("times must be a number, or a list of labels of one kind")
        check_rows(self.subjects, len(self.times))
        if self.clusters is not None:
            self._count("clusters")
            if self.clusters > self.subjects:
                raise self._refuse("there are more clusters than subjects")
        for name in ("params", "covariates"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise self._refuse(f"{name} must be a table, [simulate.{name}]")
        truth = {
            name: np.array(thaw(numbers(f"the parameter {name!r}", value)))
            for name, value in self.params.items()
        }
        covariates = {
            name: given if isinstance(given, Covariate) else Covariate(name, given)
            for name, given in (self.covariates or {}).items()
        }
        self._set("params", truth)
        self._set("covariates", covariates)
        if self.clusters is None and any(x.per == "cluster" for x in covariates.values()):
            raise self._refuse("a covariate is drawn for each cluster; give the number of clusters")

    def _refuse(self, reason: str) -> ModelError:
        return ModelError(f"[simulate]: {reason}")

    def _template(self, roles: Mapping[str, Plain], rng: np.random.Generator) -> Panel:
        id, time = roles.get("id") or "id", roles.get("time") or "time"
        cluster = (roles.get("cluster") or "cluster") if self.clusters else None
        subject, occasion = np.indices((self.subjects, len(self.times))).reshape(2, -1)
        units = {
            "subject": subject,
            "occasion": np.arange(len(subject)),
            "cluster": subject * (self.clusters or 1) // self.subjects,
        }
        times = pd.Index(self.times)
        if any(isinstance(label, str) for label in self.times):
            times = pd.CategoricalIndex(times, categories=times, ordered=True)
        columns = {id: subject + 1, time: times.take(occasion)}
        if cluster:
            columns[cluster] = units["cluster"] + 1
        for name, covariate in (self.covariates or {}).items():
            if name in columns:
                raise self._refuse(
                    f"the column {name!r} is made by the design; rename the covariate"
                )
            unit = units[covariate.per]
            columns[name] = covariate.draw(rng, unit[-1] + 1)[unit]
        return Panel(
            pd.DataFrame(columns), id, time, cluster=cluster, align=roles.get("align") or "first"
        )

    def draw(self, model: LatentMarkov, roles: Mapping[str, Plain]) -> Panel:
        """A panel whose id, time and cluster columns are named as in ``roles``."""
        template = self._template(roles, np.random.default_rng(self.seed))
        return simulate(model, self.params, template, seed=self.seed)
