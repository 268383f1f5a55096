"""Files without a header, Stata's text and ids, and spreadsheet cells without a value."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayeslm import DataError, FitWarning, Panel, read_panel
from bayeslm.data.items import encode_item, learn_levels

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan
NAMES = ["id", "time", "y", "x"]
HEADLESS = {
    "mplus": "   1  1   *  0.500\n   1  2   1  -999.000\n  12  1   0  .\n  12  2   2  1.250\n",
    "tabs and spaces": "\n1\t1 * .5\r\n1 2\t1 -999\r\n12 1 0 *\r\n12 2 2 1.25\r\n\x1a",
    "commas": "1, 1, , 0.5\n1, 2, 1, -999\n12, 1, 0, NA\n12, 2, 2, 1.25\n",
    "semicolons": "sep=;\n1;1;*;0,5\n1;2;1;\n12;1;0;\n12;2;2;1,25\n",
}


@pytest.mark.parametrize("text", HEADLESS.values(), ids=HEADLESS)
def test_a_file_without_a_header(tmp_path, text):
    (path := tmp_path / "p.dat").write_bytes(text.encode())
    for names in (NAMES, "id time y x", "id, time, y, x"):
        frame = read_panel(path, names=names, na_values=-999).frame
        assert frame.columns.tolist() == NAMES
        assert_array_equal(
            frame, [[1, 1, nan, 0.5], [1, 2, 1, nan], [12, 1, 0, nan], [12, 2, 2, 1.25]]
        )
    with pytest.raises(DataError, match=r"no header.*names="):
        read_panel(path)
    for names in (NAMES[:3], [*NAMES, "z"]):
        with pytest.raises(DataError, match=rf"line \d has 4 values.*names has {len(names)}"):
            read_panel(path, names=names)


def test_names_never_make_data_of_a_header(tmp_path):
    (path := tmp_path / "p.csv").write_text("ID,Time,y\n1,1,0\n1,2,1\n")
    assert read_panel(path, names=NAMES[:3]).frame["y"].tolist() == [0, 1]
    with pytest.raises(DataError, match="looks like a header"):
        read_panel(path, names=["id", "time", "use"])
    with pytest.raises(DataError, match="no column 'person'"):
        read_panel(path, "person", "wave")
    with pytest.raises(DataError, match="'id' more than once"):
        read_panel(path, names=["id", "id", "y"])
    path.write_text("id,2019,2020\n1,1,0\n2,0,1\n")
    with pytest.raises(DataError, match="looks like a header"):
        read_panel(path, wide={"y": ["a", "b"]}, names=["id", "a", "b"])


def test_a_wide_sheet_without_a_header(tmp_path):
    pytest.importorskip("openpyxl")
    path, wide = tmp_path / "p.xlsx", {"y": ["a", "b"]}
    pd.DataFrame([[0, "*"], [1, 2]]).to_excel(path, header=False, index=False, startcol=1)
    assert read_panel(path, wide=wide, names=["a", "b"]).frame["y"].tolist() == [0, 1, 2]
    with pytest.raises(DataError, match="no header"):
        read_panel(path, wide=wide)


def old_stata(path, word, encoding):
    disguised = word.encode(encoding).decode("latin-1")
    frame = pd.DataFrame({"id": [1], "time": [1], "town": [disguised], "y": [1]})
    frame.to_stata(path, write_index=False, version=117, value_labels={"y": {1: disguised}})
    return path


@pytest.mark.parametrize(("word", "encoding"), [("Łódź", "cp1250"), ("да", "cp1251")])
def test_stata_text_in_a_code_page(tmp_path, word, encoding):
    path = old_stata(tmp_path / "p.dta", word, encoding)
    assert read_panel(path, encoding=encoding).frame.iloc[0].tolist() == [1, 1, word, word]
    with pytest.warns(FitWarning, match="read as Windows-1252"):
        read_panel(path)
    for wrong, message in (("utf-8", "is not utf-8"), ("klingon", "not known")):
        with pytest.raises(DataError, match=message):
            read_panel(path, encoding=wrong)


def test_stata_text_in_unicode(tmp_path):
    assert read_panel(old_stata(tmp_path / "p.dta", "да", "utf-8")).frame["y"][0] == "да"
    frame = pd.DataFrame({"id": [1], "time": [1], "città": ["Łódź"], "note": ["é"]})
    frame.to_stata(tmp_path / "p.dta", write_index=False, version=118, convert_strl=["note"])
    assert read_panel(tmp_path / "p.dta").frame.to_dict() == frame.to_dict()


def test_stata_float_ids_keep_their_digits(tmp_path):
    ids = [123456792, 123456800]
    frame = pd.DataFrame({"id": np.float32(ids), "time": 1, "x": np.float32([0.1, ids[0]])})
    frame.to_stata(tmp_path / "p.dta", write_index=False)
    with pytest.warns(FitWarning, match="'id' is stored as a float"):
        panel = read_panel(tmp_path / "p.dta")
    assert (panel.ids.tolist(), panel.frame["x"].tolist()) == (ids, [0.1, ids[0]])


def workbook(path, cells, stored=None):
    """A sheet whose column y has ``cells``; ``stored`` is the type and result of its formulas."""
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["Title"], NAMES[:3], *([1, t, cell] for t, cell in enumerate(cells))]:
        book.active.append(row)
    book.save(path)
    if stored:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            result = rb' t="%s"><f>\1</f><v>%s</v>' % stored
            for name, xml in parts.items():
                archive.writestr(name, re.sub(rb"><f>(.*?)</f><v(?: ?/>|></v>)", result, xml))
    return path


def test_excel_errors_are_reported(tmp_path):
    path = workbook(tmp_path / "p.xlsx", [1, "#N/A", "#DIV/0!", 0])
    with pytest.warns(FitWarning, match=r"1 cell.*#DIV/0!.*column 'y', first C5"):
        assert_array_equal(read_panel(path).frame["y"], [1, nan, nan, 0])
    assert read_panel(path, na_values="#DIV/0!").warnings == []


@pytest.mark.parametrize("stored", [None, (b"n", b"0")])
def test_excel_formulas_without_results_are_reported(tmp_path, stored):
    path = workbook(tmp_path / "p.xlsx", [1, "=1+1", "=1+1"], stored)
    with pytest.warns(FitWarning, match=r"2 cell.*never computed.*column 'y', first C4"):
        assert_array_equal(read_panel(path).frame["y"], [1, nan, nan])


@pytest.mark.parametrize(("stored", "value"), [((b"n", b"2"), 2), ((b"str", b""), nan)])
def test_excel_formulas_with_results_are_values(tmp_path, stored, value):
    path = workbook(tmp_path / "p.xlsx", [1, "=A1"], stored)
    assert_array_equal(read_panel(path).frame["y"], [1, value])


@pytest.mark.parametrize(
    "words", [["yes", "no", "yes"], ["YES", "No", " yes"], ["True", "false", "TRUE"]]
)
def test_no_and_yes_have_an_order(words):
    panel = Panel(pd.DataFrame({"id": 1, "time": range(3), "y": words}), "id", "time")
    levels = learn_levels(panel, "y", ordered=True)
    assert (len(levels), encode_item(panel, "y", levels).tolist()) == (2, [1, 0, 1])
