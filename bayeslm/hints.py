"""The types of the arguments that several public functions share."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent import futures
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayeslm.arrays import Array

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class HasParams(Protocol):
    """A `Fit` or a `Posterior`."""

    @property
    def params(self) -> xr.Dataset: ...


class PolarsFrame(Protocol):
    """A ``polars.DataFrame`` or ``LazyFrame``."""

    def lazy(self) -> object: ...


class DaskClient(Protocol):
    """A ``distributed.Client``."""

    @property
    def get_executor(self) -> Callable[..., futures.Executor]: ...


#: A result, its ``params``, or a dictionary of the same arrays.
Params: TypeAlias = "HasParams | xr.Dataset | Mapping[str, ArrayLike]"
Seed: TypeAlias = int | np.random.Generator | None
Executor: TypeAlias = futures.Executor | DaskClient
ErrorKind: TypeAlias = Literal["observed", "sandwich"]
#: A pandas or a polars data frame.
Frame: TypeAlias = "pd.DataFrame | PolarsFrame"
#: A frame with one setting in each row, or each covariate's value or values.
Covariates: TypeAlias = "pd.DataFrame | Mapping[str, object]"
#: What names a subject, an occasion or a category: text, a number, a date and the like.
Label: TypeAlias = Hashable
#: A time, several for everybody, or a frame with the id and time columns.
Moments: TypeAlias = "Label | ArrayLike | Frame"
#: An observed group's label, or one for each of some columns.
Group: TypeAlias = Label | Mapping[str, Label]
#: One column's name, or several.
Items: TypeAlias = str | Sequence[str]
#: The categories in their order, for all items or for each by name.
Levels: TypeAlias = Sequence[Label] | Array | Mapping[str, Sequence[Label] | Array]
_Row: TypeAlias = Sequence[float] | Array
#: An array, or lists nested two to four deep. A recursive type would admit any text too.
Matrix: TypeAlias = Array | Sequence[_Row | Sequence[_Row | Sequence[_Row]]]
_Slope: TypeAlias = Literal["state", "threshold", "shared"]
#: How a family's slopes differ from one vector for each item.
Slopes: TypeAlias = _Slope | Sequence[_Slope]
#: A number, or an array in which NaN leaves a cell free, by its label in ``summary()``.
Fixed: TypeAlias = Mapping[str, ArrayLike]
#: Sets of such labels.
Equal: TypeAlias = Sequence[Sequence[str]]
Figure: TypeAlias = Literal["estimate", "se", "lower", "upper"]
Decoding: TypeAlias = Literal["viterbi", "local", "filter"]
Over: TypeAlias = Literal["typical", "population"]
Criterion: TypeAlias = Literal["bic", "aic", "sabic", "evidence", "loo"]
Align: TypeAlias = Literal["first", "entry", "visits"]
Fill: TypeAlias = Literal["carry"]
#: What a file has in place of a missing value.
Code: TypeAlias = str | float
#: One code or several, for all columns or for each by name.
MissingCodes: TypeAlias = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] | None
