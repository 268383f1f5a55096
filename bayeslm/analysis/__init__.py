"""Work with several fits: comparison, tests, selection, simulation and the bootstrap."""
