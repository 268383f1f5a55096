"""What all the immutable descriptions share: checks, and conversion to and from plain data."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from bayeslm.data.formula import check_formula
from bayeslm.errors import ModelError, suggest


class FrozenMap(Mapping[str, Any]):
    """A dictionary that cannot be changed and can be hashed."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def freeze(value: Any) -> Any:
    """Lists and arrays as tuples, dictionaries as `FrozenMap`, NumPy scalars as Python's."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return FrozenMap({key: freeze(item) for key, item in value.items()})
    if isinstance(value, list | tuple | range):
        return tuple(freeze(item) for item in value)
    return value


def thaw(value: Any) -> Any:
    """The inverse of `freeze`, with descriptions as dictionaries."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: thaw(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [thaw(item) for item in value]
    return value


def numbers(what: str, value: Any, least_axes: int = 0) -> Any:
    """``value`` as a frozen, rectangular array of finite floats."""
    try:
        array = np.array(thaw(freeze(value)))
        valid = array.dtype.kind in "biuf" and bool(np.isfinite(array).all())
    except (ValueError, TypeError, RecursionError):
        valid = False
    if not valid or array.ndim < least_axes or array.size == 0:
        kind = "a matrix, a list of equally long rows," if least_axes else "a number or an array"
        raise ModelError(f"{what} must be {kind} of finite numbers")
    return freeze(array.astype(float))


def check_keys(what: str, given: Any, known: Iterable[str]) -> None:
    """Refuse anything but a table whose keys are all ``known``."""
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a table of keys and values, not {given!r}")
    names = list(known)
    for key in given:
        if key not in names:
            hint = suggest(str(key), names) or f" Its keys are {', '.join(names)}."
            raise ModelError(f"{what} has no key {key!r}.{hint}")


class Spec:
    """Base of the frozen dataclasses that describe a model."""

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _refuse(self, reason: str) -> ModelError:
        return ModelError(f"{type(self).__name__}: {reason}")

    def _choice(self, name: str, options: Iterable[str], value: Any = None) -> None:
        value, names = getattr(self, name) if value is None else value, list(options)
        if not isinstance(value, str) or value not in names:
            raise self._refuse(
                f"{name} must be one of {', '.join(names)}, not {value!r}."
                + suggest(str(value), names)
            )

    def _flags(self, *names: str) -> None:
        for name in names:
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise self._refuse(f"{name} must be true or false, not {getattr(self, name)!r}")
            self._set(name, bool(getattr(self, name)))

    def _count(self, name: str, least: int = 1) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise self._refuse(f"{name} must be a whole number of at least {least}, not {value!r}")
        self._set(name, int(value))

    def _labels(self, name: str, value: Any) -> tuple[Any, ...]:
        value = freeze(value)
        kinds = (str, int, float, datetime.date)
        if not isinstance(value, tuple) or not all(isinstance(x, kinds) and x == x for x in value):
            raise self._refuse(f"{name} must be a list of labels, not {thaw(value)!r}")
        if len(set(value)) < len(value):
            raise self._refuse(f"{name} repeats a value: {thaw(value)!r}")
        return value

    def _matrix(self, name: str) -> None:
        if getattr(self, name) is not None:
            self._set(name, numbers(f"{type(self).__name__}: {name}", getattr(self, name), 2))

    def _formula(self) -> None:
        formula = getattr(self, "formula", None)
        if formula is not None:
            if not isinstance(formula, str):
                raise self._refuse(f'formula must be text such as "age + sex", not {formula!r}')
            check_formula(formula)

    def _given(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        return {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if getattr(self, field.name) != field.default
        }

    def to_dict(self) -> dict[str, Any]:
        """The description as plain data, as in a model file. Defaults are left out."""
        return {name: thaw(value) for name, value in self._given().items()}

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        check_keys(cls.__name__, table, (field.name for field in fields))
        for field in fields:
            if field.default is dataclasses.MISSING and field.name not in table:
                raise ModelError(f"{cls.__name__} needs the key {field.name!r}")
        return cls(**table)

    def __repr__(self) -> str:
        shown = (
            f"{name}={(list(value) if isinstance(value, tuple) else value)!r}"
            for name, value in self._given().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"
