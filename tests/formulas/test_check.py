import re

import pytest

from bayeslm.errors import ModelError
from bayeslm.formulas import FormulaInfo, check_formula


def total(count, prefix="x"):
    return "+".join(f"{prefix}{i}" for i in range(count))


def test_columns_and_lags_are_reported():
    info = check_formula("age + np.log(`net income`):lag(y, 2) + I(lag(age) > 3) + age.group")
    assert info == FormulaInfo(
        columns=("age", "net income", "y", "age.group"),
        lagged=("y", "age"),
        current=("age", "net income", "age.group"),
        max_lag=2,
    )


def test_a_long_sum_is_allowed():
    assert len(check_formula("1 + " + total(500)).columns) == 500


@pytest.mark.parametrize(
    "template",
    [
        '__import__("os").mkdir("{}")',
        'open("{}", "w")',
        'I(x + open("{}", "w").write("a"))',
        'C(x, levels=[open("{}", "w")])',
        '{{open("{}", "w")}}',
        'np.save("{}", x)',
        "I((lambda: open('{}', 'w'))())",
        "I(f'{{open(\"{}\", chr(119))}}')",
    ],
)
def test_code_is_refused_without_being_run(template, tmp_path):
    with pytest.raises(ModelError):
        check_formula(template.format(tmp_path / "ran"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x", "right-hand side"),
        ("~ x", "right-hand side"),
        ("0 + x", "intercepts belong to the model"),
        ("x + 0", "intercepts belong to the model"),
        ("x - 1", "intercepts belong to the model"),
        ("-1 + x", "intercepts belong to the model"),
        ("1", "no covariate"),
        ("", "no covariate"),
        (".", "name each column"),
        ("x**2", "write I(x**2)"),
        ("2:x", "inside I()"),
        ("I(2)", "uses no column"),
        ("I(x.real)", "not allowed"),
        ("I(x[0])", "not allowed"),
        ("I(x - x.mean())", "not allowed"),
        ("I([c for c in x])", "not allowed"),
        ("scal(x)", "Did you mean 'scale'"),
        ("factor(x)", "Use C()"),
        ("log(x, out=y)", "plain argument"),
        ("scale(x, _state=1)", "cannot take '_state'"),
        ("lag(x + 1)", "takes a column"),
        ("lag(x, -1)", "1 or more"),
        ("lag(x, n)", "1 or more"),
        ("log(poly(x, 2))", "cannot be nested"),
        ("bs(x, df=2)", "at least its degree"),
        ("bs(x, df=4, knots=[1])", "not both"),
        ("cr(x)", "needs df or knots"),
        ("(a + b", "cannot be read"),
        ("a b", "cannot be read"),
        ("a | b", "cannot be read"),
        ("`a", "stray"),
        ('I("a" * 10**9)', "may only be compared"),
        ("bs(x, df=10**9)", "whole number"),
        ("I(x * 1e999)", "too large"),
        (3, "a formula is text"),
    ],
)
def test_refusals_give_the_reason(text, message):
    with pytest.raises(ModelError, match=re.escape(message)) as caught:
        check_formula(text)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("x" * 10_001, "characters"),
        ("(" * 40 + "x" + ")" * 40, "levels of nesting"),
        ("I(" + "-" * 5000 + "x)", "levels of nesting"),
        ("I(" + "x+" * 2000 + "x)", "levels of nesting"),
        (total(501), "terms"),
        ("+".join("x" * 1001), "factors as written"),
        (f"({total(26)})**20", "terms"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "factors in an interaction"),
        (f"({total(400)}):({total(400, 'z')})", "terms"),
        (":".join("abcdefghi"), "factors in an interaction"),
        ("bs(a, df=50):bs(b, df=50)", "columns"),
        ("I(x * 9**9**9)", "the size of an exponent"),
        ("I(x**1000)", "the size of an exponent"),
        ("(a + b)**999999999", "the size of an exponent"),
        ("poly(x, 1000000000)", "the degree"),
        ("bs(x, df=1000000000)", "the columns of a spline"),
        ("lag(x, 1000000000)", "the length of a lag"),
    ],
    ids=lambda value: value[:24],
)
def test_limits_are_named(text, limit):
    with pytest.raises(ModelError, match=f"the limit on {limit}"):
        check_formula(text)
