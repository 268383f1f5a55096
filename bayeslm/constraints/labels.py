"""The labels that ``summary()`` prints, and the cells that they name."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.errors import ModelError, one_line, suggest
from bayeslm.plain import FrozenMap, Plain, freeze

#: An array's name, and a flat position in it.
Cell: TypeAlias = tuple[str, int]
#: A number or a frozen array, with None for a free cell. NaN would not equal itself.
Partial: TypeAlias = "float | tuple[Partial, ...] | None"
_MOST_SUGGESTED = 5000


def checked_fixed(given: object) -> FrozenMap[Partial] | None:
    """A model's ``fixed``, in a form that can be hashed."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError('fixed must map labels to values, as in {"transition[2, 1]": 0.1}')
    checked = {}
    for label, value in (given or {}).items():
        try:
            array = np.asarray(value)
            valid = array.dtype.kind in "biufO" and not np.isinf(array := array.astype(float)).any()
        except (ValueError, TypeError, OverflowError):
            valid = False
        if not isinstance(label, str) or not valid or not array.size:
            raise ModelError(
                f"fixed must give {label!r} a number, or an array of them with nan for free cells, "
                f"not {one_line(repr(value), 60)}"
            )
        checked[label] = freeze(np.where(np.isnan(array), np.array(None), array.astype(object)))
    return FrozenMap[Plain](checked) if checked else None


def with_nan(value: Partial) -> Plain:
    """As in a model file."""
    if isinstance(value, tuple):
        return [with_nan(inner) for inner in value]
    return math.nan if value is None else value


def checked_equal(given: object) -> tuple[tuple[str, ...], ...] | None:
    """A model's ``equal``, in a form that can be hashed."""
    sets = () if given is None else freeze(given)
    if not isinstance(sets, tuple) or not all(
        isinstance(own, tuple) and own and all(isinstance(label, str) for label in own)
        for own in sets
    ):
        raise ModelError(
            'equal must be a list of lists of labels, as in [["transition[1, 2]", '
            '"transition[2, 1]"]]'
        )
    return sets or None


class Chosen(NamedTuple):
    """Some cells of one array, as flat positions in the shape of the choice."""

    name: str
    at: Ints

    def cells(self) -> list[Cell]:
        return [(self.name, at) for at in self.at.ravel().tolist()]


class Labels:
    """The labels of arrays with the given axes."""

    def __init__(self, dims: Mapping[str, tuple[str, ...]], coords: Mapping[str, pd.Index]) -> None:
        self.dims = dims
        texts = {dim: coords[dim].astype(str).tolist() for dim in set().union(*dims.values())}
        self.axes = {name: [texts[dim] for dim in own] for name, own in dims.items()}

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(map(len, self.axes[name]))

    def of(self, cell: Cell) -> str:
        name, axes = cell[0], self.axes[cell[0]]
        places = np.unravel_index(cell[1], self._shape(name)) if axes else ()
        inside = ", ".join(axis[at] for axis, at in zip(axes, places, strict=True))
        return f"{name}[{inside}]" if axes else name

    def find(self, label: str, where: str) -> Chosen:
        """The cells that a label in ``fixed`` or ``equal`` names."""
        text = label.strip()
        names = [x for x in self.axes if text == x or text.startswith((f"{x}[", f"{x} ["))]
        if not names:
            hint = suggest(text.partition("[")[0], self.axes)
            raise ModelError(
                f"{where} names {label!r}, which is not in this model."
                + (hint or f" It has {one_line(', '.join(self.axes), 400)}.")
            )
        name = max(names, key=len)
        every = np.arange(math.prod(self._shape(name))).reshape(self._shape(name))
        if text == name:
            return Chosen(name, every)
        inside = text[len(name) :].strip()[1:].removesuffix("]")
        # Labels that differ only in their spaces can still be told apart, if written exactly.
        for spell, comma in ((str, ", "), (_compact, ",")):
            axes = [list(map(spell, axis)) for axis in self.axes[name]]
            for index in _readings(spell(inside) + comma, axes, comma) if text[-1] == "]" else ():
                return Chosen(name, np.asarray(every[index]))
        raise ModelError(
            f"{where} names {label!r}, which is not in this model; {self._help(name, text)}"
        )

    def _help(self, name: str, text: str) -> str:
        axes = (
            f"{dim} ({', '.join(axis[:8])}{', ...' * (len(axis) > 8)})"
            for dim, axis in zip(self.dims[name], self.axes[name], strict=True)
        )
        known = (f"{name}[{', '.join(x)}]" for x in product(*self.axes[name]))
        if not self.axes[name]:
            return f"write {name!r} alone"
        return f"{name} has the axes {'; '.join(axes)}." + suggest(
            text, islice(known, _MOST_SUGGESTED)
        )

    def values(self, label: str, given: Partial) -> tuple[Chosen, Floats]:
        """What ``fixed`` names, and a value or NaN for each of those cells."""
        chosen, array = self.find(label, "fixed"), np.array(with_nan(given))
        try:
            return chosen, np.broadcast_to(array, chosen.at.shape).ravel()
        except ValueError:
            raise ModelError(
                f"fixed gives {label!r} the shape {array.shape}, and it has {chosen.at.shape}; the "
                f"axes of {chosen.name} are ({', '.join(self.dims[chosen.name])})"
            ) from None

    def sets(self, labels: Sequence[str]) -> list[list[Cell]]:
        """The sets of cells that one list in ``equal`` makes the same."""
        chosen = [self.find(label, "equal") for label in labels]
        if len(chosen) == 1 and chosen[0].at.size == 1:
            raise ModelError(f"equal has {labels[0]!r} alone; list what it is equal to beside it")
        if len(chosen) == 1:
            return [chosen[0].cells()]
        for label, own in zip(labels, chosen, strict=True):
            if own.at.squeeze().shape != chosen[0].at.squeeze().shape:
                raise ModelError(
                    f"{labels[0]!r} and {label!r} cannot be equal, since their shapes are "
                    f"{chosen[0].at.shape} and {own.at.shape}; list the cells that are, in equal"
                )
        return [list(cells) for cells in zip(*(own.cells() for own in chosen), strict=True)]


def _compact(text: str) -> str:
    return "".join(text.split())


def _readings(text: str, axes: list[list[str]], comma: str) -> Iterator[tuple[int | slice, ...]]:
    """The indices that ``text`` can spell. A label may itself hold commas."""
    if not axes:
        yield from [()] * (not text)
        return
    options: list[tuple[int | slice, str]] = [*enumerate(axes[0]), (slice(None), ":")]
    for index, spelling in options:
        if text.startswith(spelling + comma):
            for rest in _readings(text[len(spelling + comma) :], axes[1:], comma):
                yield index, *rest


def marked(shape: tuple[int, ...], name: str, cells: Iterable[Cell]) -> Bools:
    """Where the ``cells`` are in the array with this name and shape."""
    mask = np.zeros(shape, dtype=bool)
    mask.flat[[at for own, at in cells if own == name]] = True
    return mask
