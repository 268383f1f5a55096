"""Formulas, as the rest of the package sees them: check the text, then learn its `Terms`."""

from bayeslm.formulas.parse import FormulaInfo, check_formula
from bayeslm.formulas.terms import Terms

__all__ = ["FormulaInfo", "Terms", "check_formula"]
