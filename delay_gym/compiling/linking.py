"""Has a stage optimised and turned into machine code only as a part of the exported function that uses it.

Numba does both for each function together with all that it calls, and so for the innermost again at every level.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This reaches into Numba's internals. A version that it was not tried with compiles the ordinary way.
_NEWEST_TRIED = (0, 68)


class _Ingredient(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnly(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library, state.flags.no_compile = _Ingredient(state.targetctx.codegen(), function.__qualname__), True
        # A caller finds the code by its entry point. That is never called, but must be a built-in method of its own.
        result, key = super().compile_extra(function), dict[str, None]().update
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


StageCompiler = _LinkOnly if numba.version_info.short <= _NEWEST_TRIED else Compiler
