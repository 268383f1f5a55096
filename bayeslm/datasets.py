"""Example panels, downloaded once from the R package LMest."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.errors import DataError, suggest

_COMMIT = "2a274257228930d222efb31891578e014bb75388"
BASE_URL = f"https://raw.githubusercontent.com/cran/LMest/{_COMMIT}/data/"
_CREDIT = "through the R package LMest by Bartolucci, Pandolfi and Pennoni (GPL-2 or later)"


def _marijuana(table: pd.DataFrame) -> pd.DataFrame:
    use = table.iloc[:, :5].to_numpy(np.int64) - 1
    subject, wave = np.indices(use.shape).reshape(2, -1)
    count = table.iloc[:, 5].to_numpy(np.int64)[subject]
    return pd.DataFrame({"id": subject + 1, "time": wave + 1, "use": use.ravel(), "count": count})


def _psid(table: pd.DataFrame) -> pd.DataFrame:
    # The source numbers its columns, as in Y1Fertility and X5Child1_2.
    return table.set_axis(table.columns.str.replace(r"^[XY]\d", "", regex=True).str.lower(), axis=1)


def _rlms(table: pd.DataFrame) -> pd.DataFrame:
    return table[["id", "time", "value"]].rename(columns={"value": "satisfaction"})


def _srhs(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "id": table["id"],
            "time": table["t"],
            "health": 5 - table["srhs"],
            "female": table["gender"] == 2,
            "nonwhite": table["race"] != 1,
            "some_college": table["education"] == 4,
            "college": table["education"] == 5,
            "age": table["age"],
        }
    )


def _criminal(matrix: ArrayLike) -> pd.DataFrame:
    offences = [f"y{number}" for number in range(1, 11)]
    return pd.DataFrame(np.asarray(matrix), columns=["id", "sex", "time", *offences])


Name: TypeAlias = Literal["marijuana", "psid", "rlms", "srhs", "criminal"]


@dataclass(frozen=True)
class _Dataset:
    file: str
    sha256: str
    tidy: Callable[[Any], pd.DataFrame]
    source: str


_DATASETS = {
    "marijuana": _Dataset(
        "data_drug.rda",
        "2bd842886cc3ee3c198aaa827b4f1973b23f12f6c21ef8b2ab20b21229fd455b",
        _marijuana,
        "National Youth Survey (Elliott, Huizinga and Menard 1989)",
    ),
    "psid": _Dataset(
        "PSIDlong.rda",
        "42da0a540a705d74ac8c638ca15b86f23d13fce1211d9a31e9eacd95bef80f00",
        _psid,
        "Panel Study of Income Dynamics",
    ),
    "rlms": _Dataset(
        "RLMSlong.rda",
        "fe26a92141bdfd8d4631bca21a5fb4b1290b3557a1b8cfd652271a16d0ab47d0",
        _rlms,
        "Russia Longitudinal Monitoring Survey",
    ),
    "srhs": _Dataset(
        "data_SRHS_long.rda",
        "6a026123656c32ff2aa6f0d2c4cc2ed01c541d53268129ec141c2103ba632d41",
        _srhs,
        "Health and Retirement Study",
    ),
    "criminal": _Dataset(
        "data_criminal_sim.rda",
        "dba78a847641e2b5c842ad5534c6712f5b7ef9b756ac6849f5318c09fd70cf23",
        _criminal,
        "Simulated by LMest's authors after Bartolucci, Pennoni and Francis (2007)",
    ),
}
NAMES = tuple(_DATASETS)


def _fetch(pooch: ModuleType, dataset: _Dataset) -> str:
    folder = Path(os.environ.get("BAYESLM_DATA") or pooch.os_cache("bayeslm")).expanduser()
    url = BASE_URL + dataset.file
    try:
        return str(
            pooch.retrieve(
                url,
                f"sha256:{dataset.sha256}",
                fname=dataset.file,
                path=folder,
                downloader=pooch.HTTPDownloader(timeout=30),
            )
        )
    except OSError as error:
        # The errors of requests are OSErrors too, and they alone carry a request.
        if hasattr(error, "request"):
            raise DataError(
                f"{dataset.file} could not be downloaded ({type(error).__name__}); connect to "
                f"the internet, or save {url} in {folder} (BAYESLM_DATA names another folder)"
            ) from None
        raise DataError(
            f"the cache folder {folder} cannot be written; set BAYESLM_DATA to one that can"
        ) from None
    except ValueError:
        raise DataError(
            f"the download of {url} does not have the expected SHA-256 hash and was discarded; "
            "try again, or on another network"
        ) from None


def load(name: Name) -> pd.DataFrame:
    """Load an example panel in long form, with the columns ``id`` and ``time``.

    The file is downloaded on first use, checked against its hash, and kept in the folder named by
    the environment variable ``BAYESLM_DATA``, or else in the user's cache folder. This needs the
    ``datasets`` extra.

    Parameters
    ----------
    name : {"marijuana", "psid", "rlms", "srhs", "criminal"}
        The rows of "marijuana" are response patterns, with their frequencies in ``count``.

    Returns
    -------
    pandas.DataFrame
        ``attrs["source"]`` credits the study, and LMest, whose files these are.
    """
    if name not in NAMES:
        raise DataError(
            f"there is no dataset {name!r}, only {', '.join(NAMES)}.{suggest(name, NAMES)}"
        )
    try:
        with warnings.catch_warnings():
            # In a notebook, pooch looks for widgets for a progress bar that is not used here.
            warnings.filterwarnings("ignore", "IProgress not found")
            import pooch
        import rdata
    except ImportError:
        raise DataError(
            'the example datasets need pooch and rdata; pip install "bayeslm[datasets]"'
        ) from None
    dataset = _DATASETS[name]
    path = _fetch(pooch, dataset)
    with warnings.catch_warnings():
        # The files declare no encoding, and their names are plain ASCII.
        warnings.filterwarnings("ignore", "Unknown encoding")
        (table,) = rdata.read_rda(path).values()
    frame = dataset.tidy(table).astype(np.float64).sort_values(["id", "time"], ignore_index=True)
    frame.columns = pd.Index([str(column) for column in frame.columns])
    frame = frame.astype({column: np.int64 for column in frame if (frame[column] % 1 == 0).all()})
    frame.attrs["source"] = f"{dataset.source}, {_CREDIT}"
    return frame
