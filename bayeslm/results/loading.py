"""`load`."""

from __future__ import annotations

import os
from pathlib import Path

from bayeslm.data.panel import Panel
from bayeslm.estimates.maximum import Maximum
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.storage import contents


def load(path: str | os.PathLike[str], panel: Panel | None = None) -> Fit | Posterior:
    """Read a result that ``save`` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path
        The file.
    panel
        The fitted panel, for a result that was saved without its data.

    Returns
    -------
    Fit or Posterior

    Raises
    ------
    DataError
        If the file is absent, damaged, not a result, or in a newer format; or if ``panel`` is not
        the fitted one.
    ModelError
        If the stored model is not allowed, or is past a limit.
    """
    estimate = contents.load(Path(path).expanduser(), panel)
    return Fit(estimate) if isinstance(estimate, Maximum) else Posterior(estimate)
