import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayeslm.errors import DataError, FitWarning
from bayeslm.files.read import read_panel, read_table

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan
CLEAN = """\
id,time,answer,income
007,1,très bien,1234.5
007,2,None,-20.25
07b,1,,3.0
07b,2,très bien,0.125
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "07b", "07b"],
        "time": [1, 2, 1, 2],
        "answer": ["très bien", "None", nan, "très bien"],
        "income": [1234.5, -20.25, 3.0, 0.125],
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "separate accents": CLEAN.replace("è", "e\u0300"),
    "semicolons and decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"$1,234.50"'),
    "accounting minus": CLEAN.replace("-20.25", "(20.25)"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "separator line": "sep=;\n" + SEMICOLONS,
    "aligned spaces": EXPECTED.to_string(index=False, na_rep="NA"),
    "aligned with a blank cell": EXPECTED.to_string(index=False, na_rep=""),
    "single spaces": EXPECTED.to_csv(sep=" ", index=False, na_rep="."),
    "all quoted": EXPECTED.to_csv(index=False, quoting=1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title": "Survey, waves 1 and 2\n\n" + CLEAN,
    "padded title": "Survey,,,\nYear,2020,,\n,,,\n" + CLEAN,
    "title over aligned": "The survey of 2020\n\n" + EXPECTED.to_string(index=False),
    "empty rows": CLEAN.replace("07b,1", "\n,,,\n  \n07b,1") + ",,,\n\n",
    "empty margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "repeated header": CLEAN.replace("07b,1", "id,time,answer,income\n07b,1"),
    "spaces around cells": CLEAN.replace(",", " , "),
    **{f"missing {code}": CLEAN.replace(",,", f",{code},") for code in ("NA", "N/A", ".")},
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "panel.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_each_form_equals_the_clean_file(save, form):
    path = save(FORMS[form])
    pd.testing.assert_frame_equal(read_panel(path, "id", "time").frame, EXPECTED)
    pd.testing.assert_frame_equal(read_table(path), EXPECTED)


def test_headers_in_another_case(save):
    panel = read_panel(save(CLEAN.replace("id,time,answer", " ID,Time ,ANSWER")))
    assert (panel.id, panel.time, panel.column("answer")[1]) == ("id", "time", "None")


def test_labels_in_another_case_are_joined(save):
    with pytest.warns(FitWarning, match="'YES' with 'yes'"):
        panel = read_panel(save("id,time,y\n1,1,YES\n1,2,yes \n1,3,no\n1,4,yes \n"))
    assert panel.frame.y.tolist() == ["yes", "yes", "no", "yes"]


def test_code_pages(save):
    path = save(CLEAN.encode("cp1252"))
    with pytest.warns(FitWarning, match="'très bien' in line 2; pass encoding"):
        pd.testing.assert_frame_equal(read_panel(path).frame, EXPECTED)
    path = save(CLEAN.replace("très bien", "хорошо").encode("cp1251"))
    with pytest.raises(DataError, match=r"line 2 .* encoding="):
        read_panel(path)
    assert read_panel(path, encoding="cp1251").frame.answer[0] == "хорошо"


@pytest.mark.parametrize("footer", ["Source: the survey, 2020\n", "Total,,,1217.375\n", "\n# end"])
def test_a_footer_is_left_out_with_a_warning(save, footer):
    with pytest.warns(FitWarning, match="left out"):
        pd.testing.assert_frame_equal(read_panel(save(CLEAN + footer)).frame, EXPECTED)


def test_row_names_of_r(save):
    panel = read_panel(save('"id" "time" "y"\n"1" 5 1 0\n"2" 5 2 NA\n'))
    assert panel.ids.tolist() == [5]
    assert_array_equal(panel.column("y"), [0, nan])


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["001", "010"], ["001", "010"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1.0", "2.0"], [1, 2]),
        (["DE", "NA"], ["DE", "NA"]),
        (["9" * 20 + "1", "9" * 20 + "2"], ["9" * 20 + "1", "9" * 20 + "2"]),
    ],
)
def test_ids_lose_nothing(save, ids, expected):
    panel = read_panel(save("id,time\n" + "".join(f"{each},01\n" for each in ids)))
    assert (panel.ids.tolist(), panel.times.tolist()) == (expected, [1])


def test_ids_that_differ_in_zeros_stay_apart_with_a_warning(save):
    with pytest.warns(FitWarning, match="'007' and '7'"):
        assert len(read_panel(save("id,time\n007,1\n7,1\n")).ids) == 2


@pytest.mark.parametrize(
    ("first", "second", "dayfirst"),
    [
        ("2019-12-31", "2020-02-01", None),
        ("31/12/2019", "01/02/2020", None),
        ("12/31/2019", "2/1/2020", None),
        ("31.12.19", "1.2.20", True),
        ("31 Dec 2019", "1 Feb 2020", None),
        ("31dec2019", "01feb2020", None),
        ('"December 31, 2019"', '"February 1, 2020"', None),
    ],
)
def test_dates(save, first, second, dayfirst):
    panel = read_panel(save(f"id,time\n1,{second}\n1,{first}\n"), dayfirst=dayfirst)
    assert panel.times.tolist() == [pd.Timestamp("2019-12-31"), pd.Timestamp("2020-02-01")]


def test_ambiguous_dates_need_dayfirst(save):
    path = save("id,time\n1,01/02/2020\n1,01/03/2020\n")
    with pytest.raises(DataError, match="01 February 2020 or 02 January 2020; pass dayfirst"):
        read_panel(path)
    assert read_panel(path, dayfirst=True).times.month.tolist() == [2, 3]
    assert read_panel(path, dayfirst=False).times.day.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [("id;time;x\n1;1;1.234\n", 1.234, 1234), ('id,time,x\n1,1,"1,234"\n', 1234, 1.234)],
)
def test_ambiguous_numbers_need_decimal(save, text, point, comma):
    with pytest.raises(DataError, match="pass decimal"):
        read_panel(save(text))
    assert read_panel(save(text), decimal=".").frame.x[0] == point
    assert read_panel(save(text), decimal=",").frame.x[0] == comma


def test_another_column_settles_the_decimal_mark(save):
    assert read_panel(save("id;time;x;z\n1;1;1.234;0,5\n")).frame.x[0] == 1234
    assert read_panel(save("id,time,x\n1,1,1.234\n")).frame.x[0] == 1.234


def test_na_values_spare_the_keys(save):
    path = save("id,time,y,age\n99,1,99.0,99\n99,2,refused,30\n99,99,1,31\n")
    frame = read_panel(path, na_values=[99, "Refused"]).frame
    assert_array_equal(frame, [[99, 1, nan, nan], [99, 2, nan, 30], [99, 99, 1, 31]])
    frame = read_panel(path, na_values={"y": ["99", "refused"]}).frame
    assert_array_equal(frame[["y", "age"]], [[nan, 99], [nan, 30], [1, 31]])
    with pytest.warns(FitWarning, match=r"na_values=\['refused'\]"):
        read_panel(path)


def test_booleans(save):
    assert read_table(save("id,y\n1,TRUE\n2,false\n")).y.tolist() == [True, False]


def test_the_waves_of_a_wide_file_are_read_together(save):
    path = save("Visits\nID;2019;2020;n\n1;0;3+;5\n2;1;0;2\n3;-9;1;1\n")
    options = {"weights": "n", "times": [2019, 2020], "na_values": {"y": -9}}
    with pytest.warns(FitWarning, match="among numbers"):
        panel = read_panel(path, time="year", wide={"y": ["2019", "2020"]}, **options)
    assert panel.column("y").fillna("-").tolist() == ["0", "3+", "1", "0", "-", "1"]
    assert (panel.time, panel.times.tolist()) == ("year", [2019, 2020])
    assert panel.grid.weights.tolist() == [5, 2, 1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("id,time\n", {}, "no rows"),
        ("id:time\n1:1\n", {}, "sep"),
        ("id,time,x\n1,1,2\n1,2\n", {}, "line 3 has 2 values"),
        ("id,time,x\n1,1,2,5\n2,1,3,5\n", {}, "line 2 has 4 values"),
        ("id,time,x\na,b,c\nd,e\n", {}, "line 3 has 2 values"),
        ("id time x z\n1 1 2 3\n1 2 3\n", {}, "line 3 has 3 values"),
        ('id,time,x\n1,1,"open\n1,2,b\n', {}, "line 2 .* quotes"),
        ("id,time,time\n1,1,2\n", {}, "several columns"),
        ("id,time\n1,13/01/2020\n1,01/13/2020\n", {}, "'01/13/2020' cannot be read"),
        ("id,time,x\n1,1,0.5\n", {"decimal": ","}, "'0.5' in column 'x'"),
        (b"\x1f\x8b\x08", {}, "compressed"),
        (b"id,time\n1,1\x00\n2,1\n", {}, "line 2 has a NUL"),
        (CLEAN, {"id": "idd"}, "Did you mean 'id'"),
        (CLEAN, {"encoding": "ascii"}, "not ascii"),
        (CLEAN, {"encoding": "rot13"}, "not known"),
        (CLEAN, {"sep": "::"}, "one character"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"sheet": "Data"}, "not an Excel workbook"),
        (CLEAN, {"na_values": {"anser": 9}}, "Did you mean 'answer'"),
        (CLEAN, {"wide": ["a"]}, "mapping"),
        pytest.param("id,time" + ",x" * 20_000, {}, "limit on columns", id="columns"),
    ],
)
def test_faults_name_their_cause(save, content, options, message):
    with pytest.raises(DataError, match=message):
        read_panel(save(content), **options)


def test_a_given_separator(save):
    assert read_panel(save("id:time\n1:4\n"), sep=":").times.tolist() == [4]


def test_paths_that_are_not_files(save, tmp_path):
    with pytest.raises(DataError, match=r"Did you mean 'panel\.csv'"):
        read_panel(save(CLEAN).with_name("panels.csv"))
    with pytest.raises(DataError, match="cannot be opened"):
        read_panel(tmp_path)
