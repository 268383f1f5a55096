"""The expressions allowed inside a formula, checked and turned into a small tree.

Formulas come in model files and saved results from other people. Their text is never given to
``eval``: this module admits listed syntax alone, and `values.py` interprets the tree.
"""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias, TypedDict, cast

import numpy as np

from bayeslm.errors import ModelError, one_line, suggest

FORMULA_LIMITS = {
    "characters": 10_000,
    "levels of nesting": 30,
    "factors as written": 1_000,
    "terms": 500,
    "columns": 1_000,
    "factors in an interaction": 8,
    "the size of an exponent": 20,
    "the degree of a polynomial or spline": 20,
    "the columns of a spline": 100,
    "the length of a lag": 100,
}

ELEMENTWISE: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in (
        *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
        *("sin", "cos", "tanh", "floor", "ceil", "minimum", "maximum"),
    )
}
_SPLINE = ("df", "knots", "lower_bound", "upper_bound", "extrapolation")
# The options of each other function, in the order in which they may be given by position.
_OPTIONS = {
    "I": (),
    "offset": (),
    "C": ("reference", "levels"),
    "lag": ("n",),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": (*_SPLINE[:2], "degree", *_SPLINE[2:]),
    "cr": (*_SPLINE, "constraints"),
}
BASES = ("poly", "bs", "cr")
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.USub: "negative",
    ast.UAdd: "positive",
}
UFUNCS: dict[str, np.ufunc] = ELEMENTWISE | {op: getattr(np, op) for op in _OPERATORS.values()}
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


def check_size(what: str, size: float) -> None:
    """Refuse a formula that is past the limit called ``what``."""
    if size > FORMULA_LIMITS[what]:
        raise ModelError(f"the limit on {what} in a formula is {FORMULA_LIMITS[what]:,}")


Constant: TypeAlias = float | str


class Options(TypedDict, total=False):
    """What a node holds beside its arguments. Its kind decides which keys it has."""

    name: str
    lag: int
    value: float
    labels: list[Constant]
    negate: bool
    width: int
    # The rest are written in the formula, and `_RULES` checks them.
    n: int
    reference: Constant
    levels: list[Constant]
    center: bool
    scale: bool
    ddof: int
    degree: int
    raw: bool
    df: int
    knots: list[float]
    lower_bound: float
    upper_bound: float
    extrapolation: str
    constraints: str


@dataclass(frozen=True)
class Node:
    """One step of an expression. Nodes with the same ``text`` are the same node.

    ``kind`` is "column", "number", "among", a function's name or a key of `UFUNCS`.
    """

    text: str
    kind: str = field(compare=False)
    args: tuple[Node, ...] = field(default=(), compare=False)
    options: Options = field(default_factory=lambda: Options(), compare=False)

    def walk(self) -> Iterator[Node]:
        """Every node of the expression, arguments first."""
        for arg in self.args:
            yield from arg.walk()
        yield self

    @property
    def has_column(self) -> bool:
        return any(node.kind == "column" for node in self.walk())

    @property
    def width(self) -> int:
        """The number of columns of a numeric factor."""
        return int(self.options.get("width", 1))


def column_node(name: str, lag: int = 0) -> Node:
    """The node for a column, or for its value ``lag`` occasions earlier."""
    if not name.strip():
        raise ModelError("the name of a column is empty")
    text = f"lag({name}, {lag})" if lag > 1 else f"lag({name})" if lag else name
    return Node(text, "column", options={"name": name, "lag": lag})


class Reader:
    """Reads the expressions of one formula, whose quoted pieces are masked as plain names."""

    def __init__(self, text: str) -> None:
        self._quoted: dict[str, str] = {}
        self._mark = next(mark for n in itertools.count() if (mark := f"_q{n}_") not in text)
        self.factors_read = 0
        self.masked = _QUOTED.sub(self._mask, text)

    def _mask(self, found: re.Match[str]) -> str:
        name = f"{self._mark}{len(self._quoted)}_"
        self._quoted[name] = found[0]
        return f" {name} "

    def unmask(self, text: str) -> str:
        return re.sub(rf"{self._mark}\d+_", lambda m: self._quoted.get(m[0], m[0]), text)

    def column(self, name: str, lag: int = 0) -> Node:
        quoted = self._quoted.get(name)
        if quoted is not None and quoted[0] != "`":
            raise ModelError(
                f"the text {one_line(quoted, 40)} may only be compared with a column or name a "
                "level; put an awkward column name in `backticks`"
            )
        return column_node(name if quoted is None else quoted[1:-1], lag)

    def factor(self, code: str) -> Node:
        """Check one call such as ``log(x + 1)``, and return its tree."""
        node = self._node(ast.parse(code.strip(), mode="eval").body, 0)
        if not node.has_column:
            raise ModelError(f"{one_line(node.text, 60)} uses no column")
        return node

    def _text(self, tree: ast.AST) -> str:
        return self.unmask(ast.unparse(tree))

    def _literal(self, tree: ast.expr) -> Constant | list[Constant] | None:
        """The value of a number, text or list of them; None for anything else."""
        match tree:
            case ast.Constant(value=bool() | int() | float() as value):
                return _bounded(value)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                return -_bounded(value)
            case ast.Name(id=name) if self._quoted.get(name, "`")[0] != "`":
                return self._quoted[name][1:-1]
            case ast.List(elts=parts) | ast.Tuple(elts=parts):
                values = [self._literal(part) for part in parts]
                constants = [v for v in values if isinstance(v, str | int | float)]
                return constants if len(constants) == len(values) else None
        return None

    def _operand(self, tree: ast.expr, depth: int) -> Node:
        node = self._node(tree, depth + 1)
        if node.kind in (*BASES, "C"):
            raise ModelError(
                f"{one_line(node.text, 60)} makes several columns; it cannot be nested"
            )
        if node.kind == "offset":
            raise ModelError(f"{one_line(node.text, 60)} must be a term of its own")
        return node

    def _node(self, tree: ast.expr, depth: int) -> Node:
        check_size("levels of nesting", depth)
        operands: list[ast.expr]
        match tree:
            case ast.Name(id=name):
                return self.column(name)
            case ast.Constant(value=int() | float() as value):
                return Node(self._text(tree), "number", options={"value": _bounded(value)})
            case ast.Attribute(value=ast.Name(id="np" | "numpy"), attr="pi"):
                return Node("np.pi", "number", options={"value": np.pi})
            case ast.Call():
                return self._call(tree, depth)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                if among := self._among(tree, depth):
                    return among
                kind, operands = _OPERATORS.get(type(op)), [left, right]
            case ast.BinOp(left=left, op=operator, right=right):
                kind, operands = _OPERATORS.get(type(operator)), [left, right]
            case ast.UnaryOp(op=sign, operand=operand):
                kind, operands = _OPERATORS.get(type(sign)), [operand]
            case _:
                kind = None
        if kind is None:
            raise ModelError(
                f"{one_line(self._text(tree), 60)} is not allowed; use columns (in `backticks` if "
                "the name is awkward), numbers, + - * / ** comparisons, and the listed functions"
            )
        args = tuple(self._operand(operand, depth) for operand in operands)
        if kind == "power" and not args[1].has_column:
            check_size("the size of an exponent", self._exponent(operands[1]))
        return Node(self._text(tree), kind, args)

    def _exponent(self, tree: ast.expr) -> float:
        """The size of a constant exponent, which must be a number or a fraction."""
        fraction = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Div)
        top, bottom = (
            (self._literal(tree.left), self._literal(tree.right))
            if isinstance(tree, ast.BinOp) and fraction
            else (self._literal(tree), 1)
        )
        if isinstance(top, int | float) and isinstance(bottom, int | float) and bottom:
            return abs(top / bottom)
        return np.inf

    def _among(self, tree: ast.Compare, depth: int) -> Node | None:
        """A comparison with labels: ``x == "a"``, ``x != 2``, ``x in ["a", "b"]``."""
        op, left, right = tree.ops[0], tree.left, tree.comparators[0]
        if isinstance(op, ast.Eq | ast.NotEq) and self._literal(right) is None:
            left, right = right, left
        labels = self._literal(right)
        if isinstance(op, ast.Eq | ast.NotEq) and isinstance(labels, str | int | float):
            labels = [labels]
        elif not (isinstance(op, ast.In | ast.NotIn) and isinstance(labels, list)):
            return None
        options = Options(labels=labels, negate=isinstance(op, ast.NotEq | ast.NotIn))
        return Node(self._text(tree), "among", (self._operand(left, depth),), options)

    def _call(self, tree: ast.Call, depth: int) -> Node:
        spelt = self._text(tree.func)
        name = re.sub(r"^(np|numpy)\.", "", spelt)
        if name in ELEMENTWISE:
            if tree.keywords or len(tree.args) != ELEMENTWISE[name].nin:
                raise ModelError(f"{name}() takes {ELEMENTWISE[name].nin} plain argument(s)")
            return Node(self._text(tree), name, tuple(self._operand(a, depth) for a in tree.args))
        if spelt not in _OPTIONS:
            known = [*_OPTIONS, *ELEMENTWISE]
            hint = " Use C()." if name in ("factor", "as.factor") else suggest(name, known)
            raise ModelError(
                f"the function {one_line(spelt, 40)} is not allowed."
                + (hint or f" The functions are {', '.join(known)}.")
            )
        allowed = _OPTIONS[name]
        if not 1 <= len(tree.args) <= len(allowed) + 1:
            raise ModelError(f"write {name}({', '.join(['column', *allowed])})")
        given = dict(zip(allowed, tree.args[1:], strict=False))
        for keyword in tree.keywords:
            if keyword.arg is None or keyword.arg not in allowed or keyword.arg in given:
                raise ModelError(
                    f"{name}() cannot take {keyword.arg!r} here; its options, each given once, "
                    f"are: {', '.join(allowed) or 'none'}"
                )
            given[keyword.arg] = keyword.value
        options = cast(Options, {key: self._option(name, key, x) for key, x in given.items()})
        if name == "lag":
            if not isinstance(tree.args[0], ast.Name):
                raise ModelError("lag() takes a column, as in lag(y) or log(lag(x, 2))")
            check_size("the length of a lag", options.get("n", 1))
            return self.column(tree.args[0].id, options.get("n", 1))
        if name in BASES:
            options["width"] = _basis_width(name, options)
        return Node(self._text(tree), name, (self._operand(tree.args[0], depth),), options)

    def _option(self, function: str, key: str, tree: ast.expr) -> Constant | list[Constant]:
        if key == "reference" and isinstance(tree, ast.Call):
            # The spellings of patsy and formulaic: Treatment("b"), contr.treatment(base="b").
            inner = [*tree.args, *(keyword.value for keyword in tree.keywords)]
            if self._text(tree.func) in ("Treatment", "contr.treatment") and len(inner) == 1:
                tree = inner[0]
        value = self._literal(tree)
        valid, need = _RULES[key]
        if value is None or not valid(value):
            raise ModelError(f"{key} in {function}() must be {need}")
        return value


def _bounded(number: float) -> float:
    if not abs(number) < 1e300:
        raise ModelError("a number is too large")
    return number


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


_COUNT = (lambda v: type(v) is int and v >= 1, "a whole number, 1 or more")
_FLAG = (lambda v: isinstance(v, bool), "True or False")
_RULES: dict[str, tuple[Callable[[object], bool], str]] = {
    **dict.fromkeys(["n", "df", "degree"], _COUNT),
    **dict.fromkeys(["raw", "center", "scale"], _FLAG),
    **dict.fromkeys(["lower_bound", "upper_bound"], (_is_number, "a number")),
    "ddof": (lambda v: v in (0, 1), "0 or 1"),
    "knots": (lambda v: isinstance(v, list) and all(map(_is_number, v)), "a list of numbers"),
    "levels": (lambda v: isinstance(v, list) and 1 < len(set(v)) == len(v), "a list of labels"),
    "reference": (lambda v: not isinstance(v, list), "one label"),
    "extrapolation": (lambda v: v in ("raise", "clip", "extend"), "'raise', 'clip' or 'extend'"),
    "constraints": (lambda v: v == "center", "'center'"),
}


def _basis_width(name: str, options: Options) -> int:
    degree = options.setdefault("degree", 3 if name == "bs" else 1)
    check_size("the degree of a polynomial or spline", degree)
    if name == "poly":
        return int(degree)
    if "df" in options and "knots" in options:
        raise ModelError(f"{name}() takes df or knots, not both")
    if name == "cr" and "df" not in options and "knots" not in options:
        raise ModelError("cr() needs df or knots, as in cr(x, df=3)")
    width = options.get("df", degree + len(options.get("knots", ())))
    check_size("the columns of a spline", width)
    if width < degree:
        raise ModelError(f"df in bs() must be at least its degree, {degree}")
    return int(width)
