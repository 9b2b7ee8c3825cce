"""All that we use of Numba beyond its documented interface. Look here first when a new Numba breaks the kernel."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox


@contextlib.contextmanager
def _explained(*errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise ImportError(
            f"delay_gym cannot compile with Numba {numba.__version__}, whose internals may have changed "
            f"({type(error).__name__}): pip install 'numba>=0.60,<0.69', with which it was tested"
        ) from error


with _explained(ImportError):
    from numba.core.errors import NumbaError
    from numba.core.typing.templates import AttributeTemplate, infer_getattr
    from numba.np.arrayobj import populate_array

# No allocation, and so no reference counts.
WITHOUT_RUNTIME = {"_nrt": False}
# Nothing by which Python could call the function, which compiles sooner.
WITHOUT_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# The type of a range of unsigned integers.
INDEX_RANGE = types.unsigned_range_state64_type
_WORD = ir.IntType(64)


def compile_checked(compile_it: Callable[[], Any]) -> Any:
    """Call `compile_it`, and blame a failure on Numba's version, since it compiles only our own kernels."""
    with _explained(NumbaError, AttributeError, KeyError, TypeError):
        return compile_it()


def cache_folder(function: Callable[..., Any]) -> str | None:
    """Return the folder in which Numba caches the function, or None if no folder is writable."""
    try:
        dispatcher = numba.njit(cache=True)(function)
    except RuntimeError:
        return None
    with _explained(AttributeError):
        return dispatcher.stats.cache_path


class RecordType(types.Type):
    """A pointer to 8-byte words. `fields` are (name, type, first word)."""

    def __init__(self, name: str, fields: tuple[tuple[str, types.Type, int], ...]) -> None:
        self.fields = {field: (kind, word) for field, kind, word in fields}
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:8]}")


register_model(RecordType)(models.OpaqueModel)


@unbox(RecordType)
def _from_address(kind: RecordType, address: ir.Value, unboxing: Any) -> NativeValue:
    return NativeValue(unboxing.pyapi.long_as_voidptr(address))


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> types.Type | None:
        return record.fields[name][0] if name in record.fields else None


@lower_getattr_generic(RecordType)
def _read_field(context: Any, builder: ir.IRBuilder, record: RecordType, pointer: ir.Value, name: str) -> ir.Value:
    kind, first = record.fields[name]

    def word(index: int) -> ir.Value:
        value = builder.load(builder.gep(builder.bitcast(pointer, _WORD.as_pointer()), [_WORD(first + index)]))
        # Lets a loop read the field once, although it writes to arrays.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if kind == types.float64:
        return builder.bitcast(word(0), ir.DoubleType())
    if kind == types.boolean:
        return builder.trunc(word(0), ir.IntType(1))
    if isinstance(kind, RecordType):
        return builder.inttoptr(word(0), pointer.type)
    if not isinstance(kind, types.Array):
        return word(0)
    array = context.make_array(kind)(context, builder)
    element = context.get_data_type(kind.dtype)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(element))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), element.as_pointer())
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
