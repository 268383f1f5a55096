"""Formulas, as the rest of the package sees them: check the text, then learn its `Terms`."""

from bayeslm.data.formula_parse import FormulaInfo, check_formula
from bayeslm.data.formula_terms import Terms

__all__ = ["FormulaInfo", "Terms", "check_formula"]
