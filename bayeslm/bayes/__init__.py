"""Priors put to work: the PyTensor Op, the PyMC model, MAP and NUTS.

This is the only package that imports PyMC or PyTensor, and it does so only in the modules that
need them.
"""

from bayeslm import caches

caches.find_room()
