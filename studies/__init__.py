"""Seeded simulation studies of the intervals, the posterior and the likelihood-ratio test."""
