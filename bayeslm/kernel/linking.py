"""Lets other compiled code call the kernel by name, as C calls a library.

An ordinary call copies the whole kernel into the caller, which then takes as long to compile. The
name is looked up when the caller is loaded, so the caller can be cached like any other function.
This module holds every use of numba's calling convention.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, overload

FLOATS, INTS = types.float64[::1], types.int32[::1]


class Linked:
    """A kernel entry. ``call((arguments...))`` works in Python, and compiled after `publish`."""

    def __init__(self, entry: Any, result: Any, *arguments: Any) -> None:
        self.entry, self.result, self.arguments = entry, result, arguments
        self.symbol = f"bayeslm_{entry.py_func.__qualname__}"

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention, given = context.call_conv, cgutils.unpack_tuple(builder, values[0])
            # A read-only array has the layout of any other, and the kernel writes to no input.
            cast = [
                x if isinstance(kind, types.Array) else context.cast(builder, x, own, kind)
                for x, own, kind in zip(given, signature.args[0], arguments, strict=True)
            ]
            function = self._function(
                context, builder, convention.get_function_type(result, arguments)
            )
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
        #: `call`, for the kernel's own functions.
        self.direct = linked
        overload(call)(lambda given: lambda given: linked(given))
        self.call: Callable[..., Any] = call

    def _function(self, context: Any, builder: Any, kind: Any) -> Any:
        return cgutils.get_or_insert_function(builder.module, kind, self.symbol)

    def _address(self) -> int:
        self.entry.compile(self.arguments)
        compiled = self.entry.overloads[self.arguments]
        assert compiled.signature.return_type == self.result
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def publish(self) -> None:
        """Compile or load the entry, and make its name known."""
        binding.add_symbol(self.symbol, self._address())


class Deferred(Linked):
    """An entry that the kernel itself calls, and that is compiled only once a model needs it.

    Its symbol names two addresses: the entry's, which is 0 at first, and that of `publish`.
    """

    def __init__(self, entry: Any, result: Any, *arguments: Any) -> None:
        super().__init__(entry, result, *arguments)
        self._loader = ctypes.CFUNCTYPE(None)(self.publish)
        self._slots = (ctypes.c_void_p * 2)(None, ctypes.cast(self._loader, ctypes.c_void_p))
        binding.add_symbol(self.symbol, ctypes.addressof(self._slots))

    def _function(self, context: Any, builder: Any, kind: Any) -> Any:
        both = ir.LiteralStructType(
            [kind.as_pointer(), ir.FunctionType(ir.VoidType(), []).as_pointer()]
        )
        slots = builder.module.globals.get(self.symbol) or ir.GlobalVariable(
            builder.module, both, self.symbol
        )
        own, loader = (cgutils.gep_inbounds(builder, slots, 0, at) for at in (0, 1))
        # A graph that was sent to a new process gets here without any other use of the entry.
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(own))):
            builder.call(builder.load(loader), [])
            with builder.if_then(cgutils.is_null(builder, builder.load(own))):
                context.call_conv.return_user_exc(builder, RuntimeError, ("compiling was stopped",))
        return builder.load(own)

    def publish(self) -> None:
        if not self._slots[0]:
            self._slots[0] = self._address()


def _pointer(context: Any, address: Any) -> Any:
    """A whole number as the pointer that it is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return types.voidptr(address), emit


pointer: Callable[..., Any] = intrinsic(_pointer)
