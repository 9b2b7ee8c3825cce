"""A compiler for our stages that leaves out work which Numba would repeat."""

import functools
import operator
from typing import Any

import numba
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This reaches into Numba's internals. A version that it was not tried with compiles the ordinary way.
_NEWEST_TRIED = (0, 68)


class _Ingredient(JITCodeLibrary):
    """Is optimised and turned into machine code only inside the exported function, and not again at every level."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


_Function: Any = types.Function
_resolve = _Function.get_call_type


@functools.cache
def _operator_signature(function: types.Function, context: object, arguments: tuple[types.Type, ...]) -> Any:
    return _resolve(function, context, arguments, {})


def _resolve_operators_once(function: types.Function, context: object, arguments: Any, keywords: Any) -> Any:
    """Numba would try every overload anew for each index and sum, several times over."""
    if not keywords and getattr(function.typing_key, "__module__", None) == operator.add.__module__:
        return _operator_signature(function, context, tuple(arguments))
    return _resolve(function, context, arguments, keywords)


class _Quick(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library, state.flags.no_compile = _Ingredient(state.targetctx.codegen(), function.__qualname__), True
        # Under Numba's compiler lock, so no one else's function meets this.
        before, _Function.get_call_type = _Function.get_call_type, _resolve_operators_once
        try:
            result = super().compile_extra(function)
        finally:
            _Function.get_call_type = before
        # A caller finds the code by its entry point. That is never called, but must be a built-in method of its own.
        key = dict[str, None]().update
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


StageCompiler = _Quick if numba.version_info.short <= _NEWEST_TRIED else Compiler
