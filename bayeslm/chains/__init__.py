"""The hidden process: first states, moves and classes. Importing a chain lists it."""

from bayeslm.chains import nested, rates, transition

__all__ = ["nested", "rates", "transition"]
