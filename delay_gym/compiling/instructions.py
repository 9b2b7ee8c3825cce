"""A tape's operations as LLVM instructions, on one number or on a vector, with the same rounding."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from llvmlite import ir

DOUBLE, WORD = ir.DoubleType(), ir.IntType(64)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INTRINSICS = {"absolute": "fabs", **{name: name for name in ("sqrt", "floor", "ceil", "rint", "trunc", "copysign")}}
_C_NAMES = {"arcsin": "asin", "arccos": "acos", "power": "pow"}
# π and ln 2 in two parts. The first is short, so its product with a whole number is exact.
_PI_HEAD = float(np.float32(math.pi))
_PI_TAIL = (math.pi - _PI_HEAD) + math.sin(math.pi)
_LOG_2_HEAD, _LOG_2_TAIL = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_LARGEST_ANGLE = 2.0**26
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_GROWTH = [1 / math.factorial(k + 1) for k in range(13)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(21)]

Operand: TypeAlias = ir.Value | float


class Instructions:
    """A writer of LLVM instructions.

    The common functions are polynomials, which vectorise. The others call the C library for each entry.
    """

    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self._builder = builder
        self._width = width
        self.type = self._of(DOUBLE)

    def __call__(self, name: str, *operands: Operand) -> ir.Value:
        builder = self._builder
        given = [self._value(each) for each in operands]
        if name in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[name])(*given)
        if name in _COMPARISONS:
            return self._choose(builder.fcmp_ordered(_COMPARISONS[name], *given), 1.0, 0.0)
        if name in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[name], *given)
        if own := getattr(self, f"_write_{name}", None):
            return own(*given)
        return self._from_library(name, *given)

    def _from_library(self, name: str, *given: ir.Value) -> ir.Value:
        builder = self._builder
        function = self._declared(_C_NAMES.get(name, name), DOUBLE, len(given))
        if self._width == 1:
            return builder.call(function, given)
        result = self.type(None)
        for entry in map(ir.IntType(32), range(self._width)):
            one = builder.call(function, [builder.extract_element(each, entry) for each in given])
            result = builder.insert_element(result, one, entry)
        return result

    def spread(self, number: ir.Value) -> ir.Value:
        if self._width == 1:
            return number
        first = self._builder.insert_element(self.type(None), number, ir.IntType(32)(0))
        return self._builder.shuffle_vector(first, first, self._of(ir.IntType(32))(None))

    def _of(self, element: ir.Type) -> ir.Type:
        return element if self._width == 1 else ir.VectorType(element, self._width)

    def _value(self, operand: Operand, element: ir.Type = DOUBLE) -> ir.Value:
        if isinstance(operand, ir.Value):
            return operand
        return element(operand) if self._width == 1 else self._of(element)([operand] * self._width)

    def _declared(self, name: str, kind: ir.Type, count: int) -> ir.Function:
        module = self._builder.module
        return module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * count), name)

    def _intrinsic(self, name: str, *operands: Operand) -> ir.Value:
        suffix = "f64" if self._width == 1 else f"v{self._width}f64"
        function = self._declared(f"llvm.{name}.{suffix}", self.type, len(operands))
        return self._builder.call(function, [self._value(each) for each in operands])

    def _fused(self, a: Operand, b: Operand, c: Operand) -> ir.Value:
        return self._intrinsic("fmuladd", a, b, c)

    def _below(self, a: Operand, b: Operand) -> ir.Value:
        return self._builder.fcmp_ordered("<", self._value(a), self._value(b))

    def _choose(self, condition: ir.Value, a: Operand, b: Operand) -> ir.Value:
        return self._builder.select(condition, self._value(a), self._value(b))

    def series(self, coefficients: Sequence[Operand], x: ir.Value) -> ir.Value:
        """Evaluate a polynomial, whose coefficients begin with the lowest power."""
        total = self._value(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self._fused(total, x, coefficient)
        return total

    def _write_negative(self, x: ir.Value) -> ir.Value:
        return self("subtract", -0.0, x)

    def _write_not_equal(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._choose(self._builder.fcmp_unordered("!=", a, b), 1.0, 0.0)

    def _write_where(self, condition: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._choose(self._builder.fcmp_unordered("!=", condition, self._value(0.0)), a, b)

    def _write_max(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._choose(self._below(a, b), b, a)

    def _write_min(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._choose(self._below(b, a), b, a)

    def _write_maximum(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._choose(self._builder.fcmp_unordered("uno", a, a), a, self("max", b, a))

    def _write_minimum(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._choose(self._builder.fcmp_unordered("uno", a, a), a, self("min", b, a))

    def sine(self, x: ir.Value, shift: float) -> ir.Value:
        """Return sin(x + shift·π), to rounding while x is below `_LARGEST_ANGLE`."""
        turns = self("rint", self._fused(x, 1 / math.pi, shift))
        whole = self("subtract", turns, shift)
        rest = self._fused(whole, -_PI_TAIL, self._fused(whole, -_PI_HEAD, x))
        odd = self("absolute", self._fused(self("rint", self("multiply", turns, 0.5)), -2.0, turns))
        signed = self("multiply", rest, self._fused(odd, -2.0, 1.0))
        return self("multiply", signed, self.series(_SINE, self("multiply", rest, rest)))

    def _write_sin(self, x: ir.Value) -> ir.Value:
        return self._unless_huge("sin", x, self.sine(x, 0.0))

    def _write_cos(self, x: ir.Value) -> ir.Value:
        return self._unless_huge("cos", x, self.sine(x, 0.5))

    def _unless_huge(self, name: str, x: ir.Value, quick: ir.Value) -> ir.Value:
        builder = self._builder
        huge = self._below(_LARGEST_ANGLE, self("absolute", x))
        flags = ir.IntType(self._width)
        before = builder.block
        with builder.if_then(builder.icmp_unsigned("!=", builder.bitcast(huge, flags), flags(0)), likely=False):
            careful = self._choose(huge, self._from_library(name, x), quick)
            inside = builder.block
        result = builder.phi(self.type)
        result.add_incoming(quick, before)
        result.add_incoming(careful, inside)
        return result

    def _doublings(self, x: ir.Value, low: float, high: float) -> tuple[ir.Value, ir.Value]:
        """Return (k, g) with exp(x) = 2^k·(1 + g). A NaN gives k = 0."""
        x = self._choose(self._below(x, low), low, self._choose(self._below(high, x), high, x))
        count = self._choose(self._below(x, math.inf), self("rint", self("multiply", x, 1 / math.log(2))), 0.0)
        rest = self._fused(count, -_LOG_2_TAIL, self._fused(count, -_LOG_2_HEAD, x))
        return count, self("multiply", rest, self.series(_GROWTH, rest))

    def _power_of_two(self, count: ir.Value) -> ir.Value:
        builder = self._builder
        biased = builder.zext(builder.fptosi(self("add", count, 1023.0), self._of(ir.IntType(32))), self._of(WORD))
        return builder.bitcast(builder.shl(biased, self._value(52, WORD)), self.type)

    def _write_exp(self, x: ir.Value) -> ir.Value:
        count, growth = self._doublings(x, -746.0, 710.0)
        half = self("floor", self("multiply", count, 0.5))
        partly = self("multiply", self("add", growth, 1.0), self._power_of_two(half))
        return self("multiply", partly, self._power_of_two(self("subtract", count, half)))

    def _write_tanh(self, x: ir.Value) -> ir.Value:
        count, growth = self._doublings(self("multiply", self("absolute", x), -2.0), -80.0, 0.0)
        scale = self._power_of_two(count)
        less_one = self._fused(scale, growth, self("subtract", scale, 1.0))
        return self("copysign", self("divide", less_one, self("add", less_one, 2.0)), x)

    def _write_arctan2(self, y: ir.Value, x: ir.Value) -> ir.Value:
        up, across = self("absolute", y), self("absolute", x)
        steep = self._below(across, up)
        small, large = self._choose(steep, across, up), self._choose(steep, up, across)
        # Beyond π/8 the angle is measured from the diagonal.
        wide = self._below(self("multiply", large, math.sqrt(2) - 1), small)
        above = self._choose(wide, self("subtract", small, large), small)
        under = self._choose(wide, self("add", small, large), self._choose(self._below(large, 5e-324), 1.0, large))
        ratio = self("divide", above, under)
        series = self.series(_ARCTANGENT, self("multiply", ratio, ratio))
        angle = self._fused(ratio, series, self._choose(wide, math.pi / 4, 0.0))
        angle = self._choose(steep, self("subtract", math.pi / 2, angle), angle)
        angle = self._choose(self._below(self("copysign", 1.0, x), 0.0), self("subtract", math.pi, angle), angle)
        return self("copysign", angle, y)
