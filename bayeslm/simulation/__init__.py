"""Draws panels from a model: new ones, and replicates of a fitted one."""
