"""Fits and posteriors, and what can be computed from them."""
