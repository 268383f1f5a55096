"""Integrates group effects out, and finds what the data say of them."""
