"""Parsing and checking a formula, with nothing evaluated.

formulaic supplies the grammar. The terms are expanded here, so that each step can be held to a
limit before it is taken, which formulaic's own expansion does not allow. This is the only module
that imports formulaic. It reads the nodes and tokens of its syntax tree, which formulaic does not
promise to keep, so pyproject.toml bounds the version.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bayeslm.errors import ModelError, one_line
from bayeslm.formulas.groups import split_groups
from bayeslm.formulas.syntax import FORMULA_LIMITS, Node, Reader, check_size

# A product of factors; the empty one is the intercept.
Term = tuple[Node, ...]

_NO_INTERCEPT = "intercepts belong to the model, so '0 +', '- 1' and a leading '-' have no meaning"


@dataclass(frozen=True)
class FormulaInfo:
    """What a formula reads from a panel.

    Attributes
    ----------
    columns : tuple of str
        Every column used, in the order written.
    lagged, current : tuple of str
        Those used inside ``lag()``, and those used outside it.
    max_lag : int
        The longest lag, or 0.
    offsets : int
        The number of ``offset()`` terms.
    groups : tuple of str
        The columns after the bars of group terms, which are among the ``columns`` too.
    """

    columns: tuple[str, ...]
    lagged: tuple[str, ...]
    current: tuple[str, ...]
    max_lag: int
    offsets: int = 0
    groups: tuple[str, ...] = ()


def is_offset(term: Term) -> bool:
    return any(factor.kind == "offset" for factor in term)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Node], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        check_size("terms", len(found) - (frozenset() in found))
        check_size("factors in an interaction", len(term))
    return list(found.values())


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    # Pairs that merge into few terms would escape the limit on terms, and still take long.
    check_size("terms", len(left) * len(right) / 20)
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _combine(symbol: str, left: list[Term], right: list[Term]) -> list[Term]:
    if symbol == "+":
        return _distinct(left + right)
    if symbol == "-":
        if () in right:
            raise ModelError(_NO_INTERCEPT)
        removed = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in removed]
    if symbol == ":":
        return _products(left, right)
    if symbol == "*":
        return _distinct(left + right + _products(left, right))
    if symbol == "in":
        left, right = right, left
    return _distinct(left + _products([tuple(itertools.chain(*left))], right))


def _power(terms: list[Term], exponent: Any) -> list[Term]:
    if not re.fullmatch(r"[1-9][0-9]{0,20}", getattr(exponent, "token", "")):
        raise ModelError("the exponent of a group of terms must be a whole number, 1 or more")
    check_size("the size of an exponent", int(exponent.token))
    if len(terms) == 1 and terms[0] and int(exponent.token) > 1:
        name = one_line(terms[0][0].text, 40)
        raise ModelError(f"outside I(), ** crosses terms; for a power write I({name}**2)")
    result = terms
    for _ in range(min(int(exponent.token), len(terms)) - 1):
        result = _distinct(result + _products(result, terms))
    return result


def _leaf(token: Any, reader: Reader) -> list[Term]:
    reader.factors_read += 1
    check_size("factors as written", reader.factors_read)
    kind = token.kind.value
    if kind == "name":
        return [(reader.column(token.token),)]
    if kind == "python":
        return [(reader.factor(token.token),)]
    if token.token == "1":
        return [()]
    raise ModelError(f"{one_line(token.token, 40)} is not a term; put arithmetic inside I()")


def _expand(tree: Any, reader: Reader) -> list[Term]:
    # A long sum is a deep tree that leans left, so that side is walked by a loop.
    steps = []
    while len(getattr(tree, "args", ())) == 2:
        steps.append((tree.operator.symbol, tree.args[1]))
        tree = tree.args[0]
    if not hasattr(tree, "operator"):
        terms = _leaf(tree, reader)
    elif tree.operator.symbol == "+":
        terms = _expand(tree.args[0], reader)
    elif tree.operator.symbol == "-":
        raise ModelError(_NO_INTERCEPT)
    else:
        raise ModelError("'.' is not allowed; name each column")
    for symbol, right in reversed(steps):
        if symbol in ("**", "^"):
            terms = _power(terms, right)
        else:
            terms = _combine(symbol, terms, _expand(right, reader))
    return terms


def _syntax_tree(masked: str) -> Any:
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if "~" in masked:
        raise ModelError("write the right-hand side alone, without '~': the model names the items")
    if stray := re.search(r"""[`"'#\\;@$?\x00]""", masked):
        raise ModelError(f"it has a stray {stray[0]!r}; put an awkward column name in `backticks`")
    if special := re.search(r"(?<!\w)__\w+__|\)\s*\.\w+", masked):
        raise ModelError(
            f"{one_line(special[0].lstrip(') '), 40)} is not allowed; a formula may use only "
            "columns, constants, operators and the listed functions"
        )
    depths = itertools.accumulate((c in "([{") - (c in ")]}") for c in masked)
    check_size("levels of nesting", max(depths, default=0))
    parser = DefaultFormulaParser(
        include_intercept=False, feature_flags=DefaultFormulaParser.FeatureFlags.NONE
    )
    try:
        return parser.get_ast(" ".join(masked.split()))
    except FormulaicError as error:
        raise SyntaxError(str(error).splitlines()[0]) from None
    except (ValueError, LookupError, AttributeError, TypeError):
        # Some malformed text trips formulaic before it can say what is wrong.
        raise SyntaxError("check its brackets and operators") from None


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Term, ...]:
    check_size("characters", len(text))
    text, groups = split_groups(text)
    if any(is_offset(term) for x in groups if x.slopes for term in _parse_plain(x.slopes)):
        raise ModelError("offset() has no slope to vary; write it outside the group term")
    return () if groups and text.strip() in ("", "1") else _parse_plain(text)


def _parse_plain(text: str) -> tuple[Term, ...]:
    reader = Reader(text)
    try:
        tree = _syntax_tree(reader.masked)
        terms = [] if tree is None else [term for term in _expand(tree, reader) if term]
    except SyntaxError as error:
        bar = "; add a group term in brackets, as in age + (1 | school)" * ("|" in reader.masked)
        raise ModelError(f"it cannot be read: {one_line(reader.unmask(error.msg))}{bar}") from None
    except (RecursionError, MemoryError):
        limit = FORMULA_LIMITS["levels of nesting"]
        raise ModelError(f"the limit on levels of nesting in a formula is {limit}") from None
    if not terms:
        raise ModelError("it has no covariate; leave the formula out for intercepts alone")
    check_size("columns", sum(math.prod(factor.width for factor in term) for term in terms))
    if any(len(term) > 1 and is_offset(term) for term in terms):
        raise ModelError("offset() must be a term of its own")
    return tuple(sorted(terms, key=is_offset))


def parse_formula(text: str) -> tuple[Term, ...]:
    """The terms of a formula in the order written, offsets last; not intercepts or groups."""
    if not isinstance(text, str):
        raise ModelError(f'a formula is text such as "age + C(region)", not {type(text).__name__}')
    try:
        return _parse(text)
    except ModelError as error:
        raise ModelError(f"formula {one_line(text, 60)!r}: {error}") from None


def check_formula(text: str) -> FormulaInfo:
    """Check that a formula uses only what is allowed, and report the columns that it reads.

    Raises
    ------
    ModelError
        For anything but columns, constants, operators and the listed functions, or past a limit.

    Examples
    --------
    >>> check_formula("age + log(income) + lag(y)").lagged
    ('y',)
    """
    terms, groups = parse_formula(text), split_groups(text)[1]
    varying = (term for group in groups if group.slopes for term in parse_formula(group.slopes))
    pools = tuple(group.column for group in groups)
    reads = [
        (node.options["name"], node.options["lag"])
        for term in (*terms, *varying)
        for factor in term
        for node in factor.walk()
        if node.kind == "column"
    ]
    return FormulaInfo(
        columns=tuple(dict.fromkeys([*(name for name, _ in reads), *pools])),
        lagged=tuple(dict.fromkeys(name for name, lag in reads if lag)),
        current=tuple(dict.fromkeys(name for name, lag in reads if not lag)),
        max_lag=max((lag for _, lag in reads), default=0),
        offsets=sum(map(is_offset, terms)),
        groups=pools,
    )
