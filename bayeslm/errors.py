"""The two errors and the one warning that bayeslm raises."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
#: The open `noting` blocks of this thread, outermost first, and whether each is silent.
_notebooks: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("notebooks", default=())


class DataError(ValueError):
    """The data cannot be used as given."""


class ModelError(ValueError):
    """The model, or an option of an estimator, has no meaning as given."""


class FitWarning(UserWarning):
    """A result was produced, and there is a reason to doubt it."""


def suggest(name: object, options: Iterable[object]) -> str:
    """Return ``" Did you mean 'x'?"`` for the option nearest to ``name``, or ``""``."""
    spelling = {str(option).casefold(): str(option) for option in options}
    close = difflib.get_close_matches(str(name)[:200].casefold(), list(spelling), n=1)
    return f" Did you mean {spelling[close[0]]!r}?" if close else ""


@contextmanager
def noting(silent: bool = False) -> Iterator[list[str]]:
    """Collect the distinct messages that `warn` gets inside the block, in this thread only.

    They are issued too, and reach the enclosing blocks, unless this one is ``silent``.
    """
    notes: list[str] = []
    token = _notebooks.set((*_notebooks.get(), (notes, silent)))
    try:
        yield notes
    finally:
        _notebooks.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the first frame outside the package."""
    for notes, silent in reversed(_notebooks.get()):
        if message not in notes:
            notes.append(message)
        if silent:
            return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FitWarning, stacklevel=level)


def one_line(text: object, width: int = 160) -> str:
    """Shorten another library's message, or a user's text, to fit in a one-line error."""
    line = " ".join(str(text).split())
    return line if len(line) <= width else line[: width - 3] + "..."
