"""Lets PyTensor and ArviZ be imported where the home folder cannot be written."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path


def _writable(folder: str) -> bool:
    path = Path(folder).absolute()
    nearest = next(place for place in (path, *path.parents) if os.path.exists(place))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


@cache
def _temporary() -> str:
    folder = tempfile.mkdtemp(prefix="bayeslm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def find_room() -> None:
    """Point their caches at a temporary folder if, and only if, the import would otherwise fail."""
    if os.name != "posix":
        return
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags and not _writable(os.path.expanduser("~/.pytensor")):
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_temporary()},{flags}".rstrip(",")
    if not _writable(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
        os.environ["XDG_CACHE_HOME"] = _temporary()
