"""Sequences as plain arrays: what they have in common, and paths through them."""
