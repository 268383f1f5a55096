"""What a fit learns from its panel, and needs again to read any other panel the same way."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from bayeslm.data import labels
from bayeslm.data.clock import Dial
from bayeslm.formulas import Terms
from bayeslm.plain import Plain


@dataclass(frozen=True, eq=False)
class Schema:
    """Labels and scales; no subject's data."""

    times: pd.Index
    #: The first occasion at which any chain starts. Earlier ones only supply lags.
    first: int
    #: The categories of each categorical response.
    levels: dict[str, pd.Index]
    #: For each response, its categories' shares, or its mean, deviation, minimum and maximum.
    margins: dict[str, list[float]]
    #: The occasions at which anybody gave each response.
    asked: dict[str, list[int]]
    terms: dict[str, Terms]
    #: The covariates that change within some subject.
    changing: tuple[str, ...] = ()
    #: The groups in each column that some part is ``by``.
    groups: dict[str, pd.Index] = field(default_factory=dict)
    #: The occasions after the ``first`` at which other chains start.
    late_starts: tuple[int, ...] = ()
    #: The groups in each column of a group term.
    pools: dict[str, pd.Index] = field(default_factory=dict)
    #: Whether the ``times`` number each subject's own visits.
    visits: bool = False
    #: For a chain in continuous time: a typical gap, and what kind its times are of.
    pace: float = 1.0
    dial: Dial = field(default_factory=Dial)

    def to_dict(self) -> dict[str, Plain]:
        return {
            "times": labels.to_json(self.times),
            "first": self.first,
            "levels": {item: labels.to_json(found) for item, found in self.levels.items()},
            "margins": self.margins,
            "asked": self.asked,
            "terms": {key: terms.to_dict() for key, terms in self.terms.items()},
            "changing": list(self.changing),
            "groups": {column: labels.to_json(found) for column, found in self.groups.items()},
            "late_starts": list(self.late_starts),
            "pools": {column: labels.to_json(found) for column, found in self.pools.items()},
            "visits": self.visits,
            "pace": self.pace,
            "dial": list(self.dial),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Plain]) -> Schema:
        return cls(
            labels.from_json(saved["times"]),
            int(saved["first"]),
            {item: labels.from_json(found) for item, found in saved["levels"].items()},
            saved["margins"],
            saved["asked"],
            {key: Terms.from_dict(terms) for key, terms in saved["terms"].items()},
            tuple(saved["changing"]),
            {column: labels.from_json(found) for column, found in saved.get("groups", {}).items()},
            tuple(map(int, saved.get("late_starts", ()))),
            {column: labels.from_json(found) for column, found in saved.get("pools", {}).items()},
            bool(saved.get("visits", False)),
            float(saved.get("pace", 1.0)),
            Dial(*saved.get("dial", ())),
        )
