import pytest

import bayeslm as blm
from tests import table


def test_labels_stay_text_in_html_and_no_column_is_overwritten():
    frame = table.panel("basic").frame.rename(columns={"id": "state"})
    model = blm.LatentMarkov(2, blm.Categorical(["a", "y"], levels={"y": ["<b>", "$x$", "&"]}))
    fit = blm.fit_ml(
        model,
        blm.Panel(frame.assign(y=frame["y"].map({0: "<b>", 1: "$x$", 2: "&"})), "state", "time"),
        starts=1,
    )
    for shown in (fit._repr_html_(), model._repr_html_()):
        assert "&lt;b&gt;" in shown and "mathjax_ignore" in shown
    with pytest.warns(blm.FitWarning, match="state_label"):
        assert fit.decode()["state_label"].max() == 600
