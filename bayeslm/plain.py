"""Plain data, as in a model file: made immutable, checked, and turned back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from bayeslm.errors import ModelError, suggest

#: Text, a number, a date, or a list or table of those. What it is follows from its key.
Plain: TypeAlias = Any
#: A number, or a frozen array of them.
Numbers: TypeAlias = "float | tuple[Numbers, ...]"
T = TypeVar("T")


class FrozenMap(Mapping[str, T]):
    """A dictionary that cannot be changed and can be hashed."""

    def __init__(self, items: Mapping[str, T]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> T:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def freeze(value: object) -> object:
    """Lists and arrays as tuples, dictionaries as `FrozenMap`, NumPy scalars as Python's."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return FrozenMap({key: freeze(item) for key, item in value.items()})
    if isinstance(value, list | tuple | range):
        return tuple(freeze(item) for item in value)
    return value


def thaw(value: object) -> Plain:
    """The inverse of `freeze`, with descriptions as dictionaries."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: thaw(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [thaw(item) for item in value]
    return value


def numbers(what: str, value: object, least_axes: int = 0) -> Numbers:
    """``value`` as a frozen, rectangular array of finite floats."""
    try:
        array = np.array(thaw(freeze(value)))
        valid = array.dtype.kind in "biuf" and bool(np.isfinite(array).all())
    except (ValueError, TypeError, RecursionError):
        valid = False
    if not valid or array.ndim < least_axes or array.size == 0:
        kind = "a matrix, a list of equally long rows," if least_axes else "a number or an array"
        raise ModelError(f"{what} must be {kind} of finite numbers")
    return cast(Numbers, freeze(array.astype(float)))


def check_keys(what: str, given: object, known: Iterable[str]) -> None:
    """Refuse anything but a table whose keys are all ``known``."""
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a table of keys and values, not {given!r}")
    names = list(known)
    for key in given:
        if key not in names:
            hint = suggest(str(key), names) or f" Its keys are {', '.join(names)}."
            raise ModelError(f"{what} has no key {key!r}.{hint}")
