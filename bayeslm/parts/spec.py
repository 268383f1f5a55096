"""What all the immutable descriptions share: checks, and conversion to and from plain data."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np

from bayeslm.errors import ModelError, suggest
from bayeslm.formulas import check_formula
from bayeslm.hints import Label
from bayeslm.plain import Plain, check_keys, freeze, numbers, thaw


class Spec:
    """Base of the frozen dataclasses that describe a model."""

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _refuse(self, reason: str) -> ModelError:
        return ModelError(f"{type(self).__name__}: {reason}")

    def _choice(self, name: str, options: Iterable[str], value: object = None) -> None:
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

    def _labels(self, name: str, value: object) -> tuple[Label, ...]:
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

    def _formula(self, offsets: bool = False) -> None:
        """Check the columns that it names: in its formula, and as its groups."""
        by = getattr(self, "by", None)
        if by is not None and not (isinstance(by, str) and by.strip()):
            raise self._refuse(f"by must be the name of one column, not {by!r}")
        formula = getattr(self, "formula", None)
        if formula is not None:
            if not isinstance(formula, str):
                raise self._refuse(f'formula must be text such as "age + sex", not {formula!r}')
            if check_formula(formula).offsets and not offsets:
                raise self._refuse(
                    "offset() is for the exposure of counts; here, write the column as a term, "
                    "and set its slopes with fixed="
                )

    def _given(self) -> dict[str, object]:
        """The fields that differ from their defaults."""
        return {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if getattr(self, field.name) != field.default
        }

    def to_dict(self) -> dict[str, Plain]:
        """The description as plain data, as in a model file. Defaults are left out."""
        return {name: thaw(value) for name, value in self._given().items()}

    @classmethod
    def from_dict(cls, table: Mapping[str, object]) -> Self:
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
