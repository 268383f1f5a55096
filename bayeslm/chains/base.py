"""What every chain provides: the interface behind a model's ``transition``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

from bayeslm.chains.initial import Initial
from bayeslm.errors import ModelError, suggest
from bayeslm.parts.base import Context, Part, StateSpace
from bayeslm.parts.spec import Spec
from bayeslm.plain import Plain

#: Every chain by its ``kind`` in a model file.
CHAINS: dict[str, type[Chain]] = {}
_USUAL = "transition"


class Setting(NamedTuple):
    """What a chain may know of the rest of the model when it is checked."""

    states: int
    initial: Initial
    clustered: bool
    stayers: bool
    lagged: bool
    #: The arrays that ``fixed`` and ``equal`` name.
    named: frozenset[str] = frozenset()


class Traits(NamedTuple):
    """What the rest of the library needs to know of a chain. The defaults claim nothing."""

    #: Every occasion has moves of its own.
    by_time: bool = False
    #: Some parameters belong to particular times.
    dated: bool = False
    #: Each gap between occasions is taken to be equally long.
    even_steps: bool = False
    #: Nobody ever moves.
    still: bool = False
    #: Its classes differ by a shift, and it has periods for that to differ by.
    shifted_periods: bool = False
    #: How many past states a move depends on.
    order: int = 1
    #: It runs between the occasions, for as long as their times say.
    continuous: bool = False
    #: Some absorbing states are entered at known times.
    exact: bool = False


class Chain(Spec):
    """Base of the chains. A subclass is a frozen dataclass, and its lower-case name is its kind."""

    kind: ClassVar[str]
    formula: str | None
    by: str | None

    def __init_subclass__(cls) -> None:
        cls.kind = cls.__name__.lower()
        CHAINS[cls.kind] = cls

    def to_dict(self) -> dict[str, Plain]:
        """The chain as in a model file. Defaults are left out, the usual ``kind`` too."""
        return {**({} if self.kind == _USUAL else {"kind": self.kind}), **super().to_dict()}

    @classmethod
    def from_dict(cls, table: Mapping[str, object]) -> Self:
        """The inverse of `to_dict`."""
        if isinstance(table, Mapping) and table.get("kind") == cls.kind:
            table = {key: value for key, value in table.items() if key != "kind"}
        return super().from_dict(table)

    def _traits(self) -> Traits:
        return Traits()

    def _check(self, setting: Setting) -> None:
        """Refuse a model in which this chain has no meaning."""

    def _space(self, states: int) -> StateSpace:
        """The kernel's states."""
        return StateSpace(states)

    def _parts(self, context: Context, initial: Initial) -> list[Part]:
        """Its parts: a table with the role ``initial``, one with ``transition``, and any others."""
        raise NotImplementedError


def traits(chain: Chain) -> Traits:
    return chain._traits()


def chain_from_dict(table: Mapping[str, object]) -> Chain:
    # Files from before chains had a kind mark a nested one by this key alone.
    kind = table.get("kind", "nested" if "outer_states" in table else _USUAL)
    if not isinstance(kind, str) or kind not in CHAINS:
        hint = suggest(str(kind), list(CHAINS)) or f" Choose from {', '.join(CHAINS)}."
        raise ModelError(f"there is no kind of chain {kind!r}.{hint}")
    return CHAINS[kind].from_dict(table)
