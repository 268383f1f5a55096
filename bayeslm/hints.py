"""The types of the arguments that several public functions share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent import futures
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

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
