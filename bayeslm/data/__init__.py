"""Panels, the files they come from, and the formulas that turn their columns into covariates."""
