import datetime as dt

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayeslm import compat

LABELS = [
    (pd.period_range("2020", periods=2, freq="Q"), ["2020Q1", "2020Q2"]),
    (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
    (pd.Index([dt.date(2020, 1, 1), dt.date(2021, 1, 1)]), ["2020-01-01", "2021-01-01"]),
    (pd.Index([1, "more"]), ["1", "more"]),
]


def draws(labels):
    values = (("chain", "draw", "period"), [[[1.0, 2.0]]])
    return xr.Dataset({"x": values}, coords={"period": np.asarray(labels)})


@pytest.mark.parametrize(("labels", "texts"), LABELS)
def test_labels_select_as_they_are_and_are_saved_as_text(labels, texts, tmp_path):
    idata = compat.inference_data({"posterior": draws(labels)})
    idata.to_netcdf(tmp_path / "x.nc")
    assert xr.load_dataset(tmp_path / "x.nc", group="posterior")["period"].values.tolist() == texts
    assert compat.group(idata, "posterior")["x"].sel(period=labels[1]).item() == 2


def test_tuples_become_text(tmp_path):
    labels = pd.Index([(1, 2), (3, 4)], tupleize_cols=False)
    compat.inference_data({"posterior": draws(labels)}).to_netcdf(tmp_path / "x.nc")
    assert xr.load_dataset(tmp_path / "x.nc", group="posterior")["period"][0] == "(1, 2)"
