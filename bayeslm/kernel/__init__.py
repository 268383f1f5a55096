"""Compiled numerics: arrays in, arrays out. Nothing here knows about models or panels."""
