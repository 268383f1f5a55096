"""Priors put to work: the PyTensor Op, the PyMC model, MAP and NUTS.

This is the only package that imports PyMC or PyTensor, and it does so only in the modules that
need them.
"""

import warnings

from bayeslm import caches

caches.find_room()
# PyMC 5 imports the old ArviZ, which announces its successor once a day.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
