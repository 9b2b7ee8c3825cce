"""Compiles a tape into a loop over environments. The code is kept on disk under a hash of the operations themselves."""

import contextlib
import functools
import hashlib
import logging
import os
import threading
from pathlib import Path

import llvmlite
from llvmlite import binding, ir

from delay_gym.compiling import instructions
from delay_gym.compiling.instructions import DOUBLE, WORD, Instructions
from delay_gym.compiling.tracer.tape import Operation, needed_places

_WIDTH = 8
# Optimising takes more than linear time, and gains little on long code, which waits for memory.
_MOST_OPTIMISED = 6000
# About so many are compiled in a second, and from so many on the wait is announced.
_OPERATIONS_PER_SECOND, _ANNOUNCED = 5000, 15_000
_LOCK = threading.Lock()
# Unloading an engine would free its code.
_ENGINES: list[binding.ExecutionEngine] = []


@functools.cache
def compile_tape(operations: tuple[Operation, ...], results: tuple[int, ...]) -> int:
    """Return the address of a callback.

    Its context lists the addresses of the constants, the results and the inputs.
    """
    with _LOCK:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
        target = binding.Target.from_triple(binding.get_process_triple())
        level = 2 if len(operations) <= _MOST_OPTIMISED else 0
        machine = target.create_target_machine(*processor, opt=level, jit=True)
        sources = [Path(file).read_bytes() for file in (__file__, instructions.__file__)]
        name = hashlib.sha256(repr((operations, results, processor, llvmlite.__version__, sources)).encode())
        path = _cache_folder() / f"{name.hexdigest()[:32]}.o"
        if (code := _read(path)) is None:
            if len(operations) >= _ANNOUNCED:
                logging.getLogger("delay_gym").warning(
                    f"delay_gym: compiling a function of {len(operations):,} operations, which takes about "
                    f"{len(operations) / _OPERATIONS_PER_SECOND:.0f} s, once. With few environments, "
                    "Plant(..., compile=False) may be quicker"
                )
            code = machine.emit_object(binding.parse_assembly(str(_module(operations, results))))
            _write(path, code)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _ENGINES.append(engine)
        return engine.get_function_address("callback")


def _module(operations: tuple[Operation, ...], results: tuple[int, ...]) -> ir.Module:
    module = ir.Module()
    module.triple = binding.get_process_triple()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD] * 4), "callback")
    context, _, column, end = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    table = builder.inttoptr(context, WORD.as_pointer())
    for width in (_WIDTH, 1):
        before, test, body, after = builder.block, *(function.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        start = column
        column = builder.phi(WORD)
        following = builder.add(column, WORD(width))
        column.add_incoming(start, before)
        builder.cbranch(builder.icmp_unsigned("<=", following, end), body, after)
        builder.position_at_end(body)
        _write_body(builder, Instructions(builder, width), table, column, operations, results)
        column.add_incoming(following, builder.block)
        builder.branch(test)
        builder.position_at_end(after)
    builder.ret_void()
    return module


def _write_body(
    builder: ir.IRBuilder,
    write: Instructions,
    table: ir.Value,
    column: ir.Value,
    operations: tuple[Operation, ...],
    results: tuple[int, ...],
) -> None:
    def address(entry: int, index: ir.Value, kind: ir.Type) -> ir.Value:
        row = builder.inttoptr(builder.load(builder.gep(table, [WORD(entry)])), DOUBLE.as_pointer())
        return builder.bitcast(builder.gep(row, [index]), kind.as_pointer())

    values: dict[int, ir.Value] = {}
    written: dict[tuple[str | int, ...], ir.Value] = {}
    for place in needed_places(operations, results):
        name, *operands = operations[place]
        if name == "input":
            values[place] = builder.load(address(1 + len(results) + operands[0], column, write.type), align=8)
        elif name == "constant":
            values[place] = write.spread(builder.load(address(0, WORD(operands[0]), DOUBLE)))
        else:
            given = [values[operand] for operand in operands]
            if (key := (name, *map(id, given))) not in written:
                written[key] = write(name, *given)
            values[place] = written[key]
    for row, place in enumerate(results):
        builder.store(values[place], address(1 + row, column, write.type), align=8)


def _cache_folder() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(base, "delay_gym")


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else None


def _write(path: Path, code: bytes) -> None:
    """Write the code with a checksum, so that a file that is cut short is written again."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(code).digest() + code)
