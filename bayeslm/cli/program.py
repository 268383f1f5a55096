"""Runs a command, and turns every way it can end into an exit status."""

from __future__ import annotations

import atexit
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

from bayeslm.cli.arguments import UsageError, parse
from bayeslm.cli.console import Console, say
from bayeslm.errors import DataError, FitWarning, ModelError


def _run(words: Sequence[str]) -> None:
    options = parse(words)
    # Help and mistakes in the arguments do not wait for the numerical libraries.
    from bayeslm.cli import commands

    console = Console(sys.stdout or io.StringIO(), options.quiet)
    # Whatever other libraries print must not end up inside JSON or CSV.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = console.warn
        getattr(commands, options.command)(options, console)


def _explain(error: BaseException) -> tuple[str, int]:
    match error:
        case UsageError():
            return f"error: {error}", 2
        case DataError() | ModelError():
            return f"error: {error}", 1
        case KeyboardInterrupt():
            return "interrupted", 130
        case BrokenPipeError():
            return "the output was closed before its end", 141
        case MemoryError():
            return "error: out of memory; use fewer subjects, states, draws or chains", 1
        case OSError(strerror=str(reason)):
            return f"error: {error.filename or 'cannot write the output'}: {reason}", 1
    return (
        f"error: unexpected {type(error).__name__}: {error}; BAYESLM_DEBUG=1 shows where",
        1,
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    arguments
        The words after ``bayeslm``; by default those of this process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for an error, 2 for wrong arguments, 130 after Ctrl-C and
        141 if the output was closed.
    """
    if arguments is None:
        # Importing numba and pandas makes many objects that last as long as the process. Searching
        # them for garbage again and again, and once more at exit, is a fifth of a small fit's time.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        _run(sys.argv[1:] if arguments is None else arguments)
    except SystemExit as finished:
        return int(finished.code or 0)
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("BAYESLM_DEBUG") == "1":
            raise
        message, status = _explain(error)
        say(message)
        return status
    return 0
