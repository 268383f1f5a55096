"""Whatever the input, the result is sound or the error is one line of the package's own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bayeslm.data.panel import Panel
from bayeslm.errors import DataError, ModelError
from bayeslm.files.read import read_panel, read_table
from bayeslm.formulas import Terms, check_formula

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayeslm.errors.FitWarning")
seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)

RNG = np.random.default_rng(0)
PANEL = Panel(
    pd.DataFrame(
        {
            "id": np.repeat(np.arange(10), 3),
            "time": np.tile([1, 2, 3], 10),
            "x": RNG.normal(size=30),
            "k": RNG.integers(0, 3, 30),
            "g": RNG.choice(["a", "b"], 30),
        }
    ),
    "id",
    "time",
)
CELLS = np.flatnonzero(PANEL.grid.occasion > 0)


def soup(pieces, most):
    return st.lists(st.sampled_from(pieces), max_size=most).map("".join)


def filled_in(templates, parts):
    return st.builds(str.format, st.sampled_from(templates), parts, parts)


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "k", "g", "`x`", "0", "2", "-1", "1e200", "'a'", "True", "[0, 1]"]),
    lambda inner: filled_in(
        [
            *(f"({{}} {op} {{}})" for op in ("+", "*", "/", "**", "%", "==", "<", "in", "&")),
            *(f"{name}({{}})" for name in ("I", "C", "log", "exp", "scale", "lag", "bs")),
            *(f"{name}({{}}, {{}})" for name in ("C", "poly", "cr", "lag", "scale", "maximum")),
            *("bs({}, knots={})", "bs({}, lower_bound={})", "C({}, levels={})", "{}:{}"),
        ],
        inner,
    ),
    max_leaves=5,
)
FORMULA_SOUP = soup([*"xkg()[]{}+-*/:^|%.,=01'`\" \n\\é", "**", " in ", "I(", "C(", "lag("], 12)


@seeded
@given(EXPRESSIONS | FORMULA_SOUP | st.text(max_size=12))
def test_formulas(text):
    try:
        check_formula(text)
        terms = Terms.learn(text, PANEL, CELLS)
    except (DataError, ModelError) as error:
        assert "\n" not in str(error)
    else:
        values = Terms.from_dict(terms.to_dict()).matrix(PANEL, CELLS)
        assert values.shape == (len(CELLS), len(terms.names))
        assert np.isfinite(values).all()


CELL = st.sampled_from(
    [
        *("1", "2", "007", "", " ", "NA", "a", "A", "a b", "1.5", "1,5", "1.234", "inf", "1e999"),
        *('"', '"a,b"', "1/2/2020", "13/13/2020", "0001-01-01", "2020-01-01 25:00", "Jan 2020"),
        *("9" * 30, "é", "#", "Total", "---", "TRUE", "id", "time"),
    ]
)
TABLES = st.builds(
    lambda sep, header, rows: "\n".join(sep.join(row) for row in [header, *rows]).encode(),
    st.sampled_from([",", ";", "\t", " ", "   ", "|"]),
    st.just(["id", "time", "y"]) | st.lists(CELL, max_size=4),
    st.lists(st.lists(CELL, min_size=3, max_size=3) | st.lists(CELL, max_size=4), max_size=5),
)
TEXT_SOUP = soup([*'12a,;\t "\n\r.#\x0c\x1c\x85\u2028', "id", "time", "sep="], 25).map(str.encode)


@seeded
@given(content=TABLES | TEXT_SOUP | st.binary(max_size=30))
@example(content=b"\xd0\xcf\x11\xe0")
def test_tables(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(content)
    for read in (
        read_table,
        lambda file: read_panel(file).frame,
        lambda file: read_panel(file, wide={"z": ["time", "y"]}, na_values=2).frame,
    ):
        try:
            frame = read(path)
        except DataError as error:
            assert "\n" not in str(error)
        else:
            assert len(frame) > 0
