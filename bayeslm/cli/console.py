"""Results go to standard output, and everything else to standard error, one line each."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from typing import TextIO

from bayeslm.errors import FitWarning, one_line

#: Notices of changes to other libraries, such as ArviZ's, say nothing about the user's analysis.
_FOR_PROGRAMMERS = (FutureWarning, DeprecationWarning, PendingDeprecationWarning, ImportWarning)


def say(message: str) -> None:
    """One line on standard error. Text from a file cannot break it or steer the terminal."""
    line = "".join(c if c.isprintable() else "?" for c in one_line(message, 1000))
    with contextlib.suppress(OSError):
        print(f"bayeslm: {line}", file=sys.stderr or io.StringIO(), flush=True)


class Console:
    """What a command prints through."""

    def __init__(self, stdout: TextIO, quiet: bool) -> None:
        self._stdout, self._quiet = stdout, quiet
        #: The ``progress`` argument of the estimators.
        self.progress = False if quiet else None
        #: Every `FitWarning` so far, with repeats.
        self.doubts: list[str] = []
        self._said: set[str] = set()

    def print(self, text: str, utf8: bool = False) -> None:
        """With ``utf8`` the text is data, whose encoding and line ends are the same everywhere."""
        stream = self._stdout
        if isinstance(stream, io.TextIOWrapper):
            if utf8:
                stream.reconfigure(encoding="utf-8", newline="")
            stream.reconfigure(errors="backslashreplace")
        try:
            stream.write(text if text.endswith("\n") else text + "\n")
            stream.flush()
        except OSError:
            # Python would try the unwritten rest again at exit, and report that in its own way.
            with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
            raise

    def note(self, message: str) -> None:
        if not self._quiet:
            say(message)

    def warn(
        self, message: object, category: type[Warning] = FitWarning, *_: object, **__: object
    ) -> None:
        """Takes the place of `warnings.showwarning`."""
        text = str(message)
        if issubclass(category, FitWarning):
            self.doubts.append(text)
        elif issubclass(category, _FOR_PROGRAMMERS):
            return
        else:
            text = f"{category.__name__} from another library: {text}"
        if text not in self._said:
            self._said.add(text)
            say(f"warning: {text}")
