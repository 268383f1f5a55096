"""Lets other compiled code call the kernel by name, as C calls a library.

An ordinary call copies the whole kernel into the caller, which then takes as long to compile. The
name is looked up when the caller is loaded, so the caller can be cached like any other function.
This module holds every use of numba's calling convention.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding
from numba.core import cgutils, types
from numba.extending import intrinsic, overload

from bayeslm.kernel import dense, likelihood, tape

FLOATS, INTS = types.float64[::1], types.int32[::1]


class Linked:
    """A kernel entry. ``call((arguments...))`` works in Python, and compiled after `publish`."""

    def __init__(self, entry: Any, result: Any, *arguments: Any) -> None:
        self.entry, self.result, self.arguments = entry, result, arguments
        self.symbol = symbol = f"bayeslm_{entry.py_func.__qualname__}"

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention, given = context.call_conv, cgutils.unpack_tuple(builder, values[0])
            # A read-only array has the layout of any other, and the kernel writes to no input.
            cast = [
                x if isinstance(kind, types.Array) else context.cast(builder, x, own, kind)
                for x, own, kind in zip(given, signature.args[0], arguments, strict=True)
            ]
            kind = convention.get_function_type(result, arguments)
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            status, value = convention.call_function(builder, function, result, arguments, cast)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        def typed(context: Any, given: Any) -> Any:
            arrays = (
                pair
                for pair in zip(given, arguments, strict=True)
                if isinstance(pair[1], types.Array)
            )
            fits = all(own.copy(readonly=False) == kind for own, kind in arrays)
            return (result(given), emit) if fits else None

        def call(given: tuple[object, ...]) -> Any:
            # For a read-only array numba would compile the entry again.
            return entry(
                *(np.require(x, None, "W") if isinstance(x, np.ndarray) else x for x in given)
            )

        linked: Callable[..., Any] = intrinsic(typed)
        overload(call)(lambda given: lambda given: linked(given))
        self.call: Callable[..., Any] = call

    def publish(self) -> None:
        """Compile or load the entry, and make its name known."""
        self.entry.compile(self.arguments)
        compiled = self.entry.overloads[self.arguments]
        assert compiled.signature.return_type == self.result
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(self.symbol, address)


EVALUATE = Linked(
    likelihood.evaluate,
    types.float64,
    FLOATS,
    INTS,
    FLOATS,
    INTS,
    FLOATS,
    types.float64,
    FLOATS,
    FLOATS,
)
RUN = Linked(tape.run, types.none, INTS, FLOATS, types.int64, FLOATS, FLOATS, types.boolean)


def _pointer(context: Any, address: Any) -> Any:
    """A whole number as the pointer that it is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return types.voidptr(address), emit


pointer: Callable[..., Any] = intrinsic(_pointer)


def _array(axes: int) -> Any:
    return types.Array(types.float64, axes, "C")


_GIVEN = (_array(2), _array(4), _array(3))
DENSE = Linked(dense.forward_backward, types.Tuple((FLOATS, *_GIVEN)), *_GIVEN, FLOATS)
LANES = Linked(dense.across_subjects, types.boolean, types.int64, *[FLOATS] * 8)
