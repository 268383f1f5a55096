"""Analyses that build on earlier results: stepwise models, distal outcomes and imputations."""
