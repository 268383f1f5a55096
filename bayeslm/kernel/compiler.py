"""How the kernel is compiled, cached and announced."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# An option that is left out is inherited from whoever compiles first, and PyTensor asks for
# fastmath, under which the vector exp loses its rounding step.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": False,
}


def _digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


#: Changes with the kernel's source. numba and PyTensor would otherwise reuse cached code
#: after a function in another file has changed.
SOURCE_DIGEST = _digest()


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled code calls, and that allocates nothing."""
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)  # type: ignore[call-overload]


def unrolled(function: Callable[..., Any]) -> Any:
    """Like `inner`, but copied into each call, so that constant arguments unroll its loops."""
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)  # type: ignore[call-overload]


def viewing(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function that returns an array."""
    return numba.njit(function, no_cpython_wrapper=True, _nrt=True, **_OPTIONS)  # type: ignore[call-overload]


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, cached on disk wherever there is room to write."""
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # no writable cache folder
        return numba.njit(function, **_OPTIONS)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Like `entry`, for a function that C calls."""
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": False}
    try:
        return numba.cfunc(signature, cache=True, **options)(function)
    except RuntimeError:
        return numba.cfunc(signature, **options)(function)


class _Announcer(event.Listener):
    """Says once, on standard error, why the first fit takes a while."""

    wanted = False
    said = False

    def on_start(self, event: Any) -> None:
        # Functions that other libraries make with exec have no module.
        ours = str(event.data["dispatcher"].py_func.__module__).startswith("bayeslm.kernel")
        if ours and self.wanted and not self.said:
            self.said = True
            print("bayeslm: compiling the kernel, which is then cached ...", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def announce_compiling(wanted: bool) -> None:
    """Choose whether a compilation that starts from now on is announced."""
    _announcer.wanted = wanted
