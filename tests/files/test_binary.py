import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayeslm.data.items import encode_item, learn_levels
from bayeslm.errors import DataError, FitWarning
from bayeslm.files.read import read_panel, read_table

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan
FRAME = pd.DataFrame(
    {
        "id": ["01", "01", "02", "02"],
        "time": pd.to_datetime(["2020-01-31", "2020-02-29"] * 2),
        "y": [3, 1, nan, 2],
        "x": [0.1, 2.5, -1.0, 4.0],
    }
)
LABELS = {1: "poor", 2: "fair", 3: "good", 9: "refused"}


def check(panel, levels):
    assert panel.ids.tolist() == ["01", "02"]
    assert panel.times.tolist() == FRAME.time[:2].tolist()
    assert learn_levels(panel, "y", ordered=True) == levels
    assert encode_item(panel, "y", levels).tolist() == [2, 0, -1, 1]
    assert_array_equal(panel.column("x"), FRAME.x)


def write_stata(path, frame, labels, version=118):
    frame.to_stata(path, write_index=False, value_labels=labels, version=version)


def write_spss(path, frame, labels, **options):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, **options)


@pytest.fixture(params=["stata", "old stata", "spss"])
def labelled(request, tmp_path):
    def write(frame, labels):
        if request.param == "spss":
            write_spss(tmp_path / "panel.sav", frame, labels)
            return tmp_path / "panel.sav"
        write_stata(tmp_path / "panel.dta", frame, labels, 114 if "old" in request.param else 118)
        return tmp_path / "panel.dta"

    return write


def test_value_labels_are_ordered_by_code(labelled):
    check(read_panel(labelled(FRAME, {"y": LABELS})), ["poor", "fair", "good"])


@pytest.mark.parametrize("code", [9, "refused"])
def test_a_labelled_code_can_be_missing(labelled, code):
    path = labelled(FRAME.fillna({"y": 9}), {"y": LABELS})
    check(read_panel(path, na_values=code), ["poor", "fair", "good"])


def test_partly_labelled_columns_keep_their_codes(labelled):
    with pytest.warns(FitWarning, match="only some have labels"):
        check(read_panel(labelled(FRAME, {"y": {1: "poor", 3: "good"}})), [1, 2, 3])


def test_codes_that_share_a_label_stay_apart(labelled):
    path = labelled(FRAME, {"y": {1: "low", 2: "low", 3: "high"}})
    check(read_panel(path), ["low (1)", "low (2)", "high"])


def test_wide_value_labels(labelled):
    path = labelled(pd.DataFrame({"a": [1, 1], "b": [3, 2]}), {"a": LABELS, "b": LABELS})
    panel = read_panel(path, wide={"y": ["a", "b"]})
    assert learn_levels(panel, "y", ordered=True) == ["poor", "fair", "good"]


def test_stata_single_precision(tmp_path):
    write_stata(tmp_path / "p.dta", FRAME.astype({"x": np.float32}), None)
    check(read_panel(tmp_path / "p.dta"), [1, 2, 3])


def test_spss_declared_missing_values(tmp_path):
    write_spss(tmp_path / "p.sav", FRAME.fillna({"y": 9}), {}, missing_ranges={"y": [9]})
    check(read_panel(tmp_path / "p.sav"), [1, 2, 3])


def test_parquet_with_an_index_and_a_categorical(tmp_path):
    pytest.importorskip("pyarrow")
    levels = ["poor", "fair", "good"]
    frame = FRAME.assign(y=pd.Categorical(FRAME.y.map(LABELS), levels, ordered=True))
    frame.set_index(["id", "time"]).to_parquet(tmp_path / "p.parquet")
    check(read_panel(tmp_path / "p.parquet"), levels)


def test_excel_with_a_title_and_other_sheets(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"name": ["y"], "meaning": ["health"]}).to_excel(book, sheet_name="Codes")
        FRAME.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False, na_rep="N/A")
        book.sheets["Data"]["A1"] = "Health survey"
    for sheet in (None, "data", 1):
        check(read_panel(path, sheet=sheet), [1, 2, 3])
    with pytest.raises(DataError, match="choose one with sheet"):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'Data'"):
        read_panel(path, sheet="Dat")


def test_text_saved_under_an_excel_name(tmp_path):
    FRAME.to_csv(tmp_path / "export.xls", sep="\t", index=False)
    check(read_panel(tmp_path / "export.xls"), [1, 2, 3])


FORMATS = [
    (b"PK\x03\x04", "openpyxl", "excel"),
    (b"\xd0\xcf\x11\xe0", "python_calamine", "excel"),
    (b"$FL2", "pyreadstat", "spss"),
    (b"PAR1", "pyarrow", "parquet"),
]


@pytest.mark.parametrize(("start", "module", "extra"), FORMATS)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, start, module, extra):
    (tmp_path / "data").write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"bayeslm\[{extra}\]"):
        read_panel(tmp_path / "data")


@pytest.mark.parametrize(("start", "module", "_"), [*FORMATS, (b"<stata_dta>", "pandas", "")])
def test_a_damaged_file(tmp_path, start, module, _):
    pytest.importorskip(module)
    (tmp_path / "data").write_bytes(start + b"\x01" * 300)
    with pytest.raises(DataError, match="cannot be read as"):
        read_panel(tmp_path / "data")
