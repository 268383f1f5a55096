"""Panels, with their times, labels and responses."""
