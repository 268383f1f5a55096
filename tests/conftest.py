import os

# The test workers already fill the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("BAYESLM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
