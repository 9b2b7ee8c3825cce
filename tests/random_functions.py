"""Random functions of (x, t), from all that the manual says is compiled, and their comparison with compiled code.

`python random_functions.py FIRST END` tries that range of seeds.
"""

import math
import random
import re
import sys
import warnings

import numpy as np

from delay_gym import InputError
from delay_gym.compiling.functions import RowFunction

UNARY = [
    "sin",
    "cos",
    "tan",
    "tanh",
    "sinh",
    "cosh",
    "arcsin",
    "arccos",
    "arctan",
    "exp",
    "exp2",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "sqrt",
    "cbrt",
    "square",
    "reciprocal",
    "abs",
    "fabs",
    "sign",
    "floor",
    "ceil",
    "rint",
    "trunc",
    "negative",
    "positive",
    "deg2rad",
    "rad2deg",
    "radians",
    "degrees",
]
BINARY = [
    "add",
    "subtract",
    "multiply",
    "divide",
    "power",
    "float_power",
    "arctan2",
    "hypot",
    "maximum",
    "minimum",
    "copysign",
    "fmod",
    "remainder",
    "floor_divide",
    "heaviside",
]
MATH = [
    "sin",
    "cos",
    "tan",
    "tanh",
    "sinh",
    "cosh",
    "asin",
    "acos",
    "atan",
    "exp",
    "exp2",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "sqrt",
    "cbrt",
    "fabs",
    "floor",
    "ceil",
    "trunc",
    "radians",
    "degrees",
]
OPERATORS = ["+", "-", "*", "/", "//", "%", "**"]
COMPARISONS = ["<", "<=", ">", ">=", "==", "!="]
# N is a number, C a condition, V a vector of three, B three conditions, and M a 3×3 matrix.
FORMS = {
    "N": [
        [f"np.{name}(N)" for name in UNARY],
        [f"np.{name}(N, N)" for name in BINARY],
        [f"math.{name}(N)" for name in MATH],
        [f"math.{name}(N, N)" for name in ("atan2", "pow", "fmod", "copysign", "hypot", "log")],
        [f"(N {sign} N)" for sign in OPERATORS],
        ["(N + N)", "(N * N)", "(-N)", "(N ** 2)", "(N ** -2)", "(N ** 0.5)", "C", "(C + C)", "(C + C + C)", "(C - C)"],
        [
            "abs(N)",
            "float(N)",
            "int(N)",
            "round(N)",
            "max(N, N)",
            "min(N, N, N)",
            "max(V)",
            "sum(V)",
            "sum(B)",
            "pow(N, 3)",
        ],
        [
            "math.hypot(N, N, N)",
            "math.log(N, 10)",
            "np.float64(N)",
            "np.where(C, N, N)",
            "np.clip(N, N, N)",
            "np.round(N)",
            "np.round(N, 2)",
            "np.around(10 * N, -1)",
            "divmod(N, N)[1]",
        ],
        [f"np.{name}({kind})" for name in ("sum", "mean", "prod", "max", "min") for kind in "VBM"],
        [f"{kind}.{name}()" for name in ("sum", "mean", "prod", "max", "min") for kind in "VB"],
        [
            "V[0]",
            "V[-1]",
            "B[1]",
            "M[1, 2]",
            "(V @ V)",
            "(B @ B)",
            "np.dot(V, B)",
            "V.dot(V)",
            "np.inner(V, V)",
            "np.trace(M)",
        ],
        [
            "np.linalg.norm(V)",
            "np.linalg.norm(M)",
            "np.linalg.norm(V, 2)",
            "np.polyval(V, N)",
            "V.tolist()[1]",
            "V[2].item()",
        ],
        [
            "np.diff(V)[1]",
            "np.diff(B)[0]",
            "np.append(V, N)[3]",
            "np.kron(V, V)[5]",
            "np.tile(V, 2)[4]",
            "np.repeat(V, 2)[3]",
        ],
    ],
    "C": [
        [f"(N {sign} N)" for sign in COMPARISONS],
        [
            "(t > 0.5)",
            "(t < 3)",
            "(x[0] > 0)",
            "(C & C)",
            "(C | C)",
            "(C ^ C)",
            "(~B)[0]",
            "np.any(B)",
            "B.all()",
            "bool(N)",
        ],
        ["np.logical_and(N, C)", "np.logical_or(C, N)", "np.logical_xor(C, C)", "np.logical_not(N)"],
    ],
    "V": [
        [f"np.{name}(V)" for name in UNARY],
        [f"np.{name}(V, {other})" for name in BINARY for other in "VN"],
        [f"({a} {sign} {b})" for sign in OPERATORS for a, b in ("VV", "NV", "VB")],
        ["np.array([N, N, N])", "np.asarray([N, C, 2], float)", "np.stack([N, N, 1.0])", "np.hstack([V[:2], N])", "B"],
        [
            "np.concatenate([V[1:], [N]])",
            "V[::-1]",
            "V[[2, 0, 0]]",
            "np.roll(V, 1)",
            "np.flip(V)",
            "V.copy()",
            "(B + B)",
        ],
        [
            "(M @ V)",
            "(V @ M)",
            "W.dot(V)",
            "np.cross(V, V)",
            "np.linalg.solve(M + 7 * W, V)",
            "np.diag(M)",
            "M.ravel()[2:5]",
        ],
        [
            "np.cumsum(V)",
            "np.cumsum(B)",
            "np.cumprod(V)",
            "M.sum(axis=0)",
            "np.mean(M, 1)",
            "np.max(M, axis=1)",
            "M.T[1]",
        ],
        [
            "np.where(B, V, N)",
            "np.where(B, 1, 0)",
            "np.clip(V, -1, None)",
            "V.clip(N, N)",
            "V.round(1)",
            "B.astype(float)",
            "V.astype(int)",
        ],
        ["np.linalg.norm(M, axis=0)", "np.full(3, N)", "filled(V, N)", "filled(np.zeros(3), N)", "np.zeros_like(V)"],
        [
            "V.reshape(3, 1).squeeze()",
            "np.atleast_2d(V)[0]",
            "added(V, V)",
            "added(V, N)",
            "(B * B)",
            "M.flatten()[::4]",
        ],
    ],
    "B": [
        [f"(V {sign} {other})" for sign in COMPARISONS for other in "VN"],
        ["(t > np.array([0.1, 1, 20]))", "(B & B)", "(B | C)", "(~B)", "np.array([C, C, C])", "np.any(M > 0, axis=0)"],
    ],
    "M": [
        ["np.outer(V, V)", "np.array([V, V, V])", "np.vstack([V, V, V])", "np.column_stack([V, V, V])", "np.diag(V)"],
        ["(M @ M)", "(M * N)", "M.T", "np.linalg.inv(M + 7 * W)", "(V[:, None] - V)"],
    ],
}
LEAVES = {
    "N": ["x[0]", "x[1]", "x[2]", "t", "t", "2", "0.5", "-3.0", "0", "np.float64(1.5)"],
    "C": ["(t > 1)", "(t < 100)", "(x[1] < x[2])", "True"],
    "V": ["x", "x", "W[0]"],
    "B": ["(x > 0)", "(x < t)"],
    "M": ["W", "(W * x)"],
}
W = np.array([[2.0, -1, 0.5], [0, 3, 1], [-0.25, 1, 4]])


def filled(vector, number):
    vector = vector.copy()
    view = vector[1:]
    view[0] = number
    return vector


def added(vector, other):
    vector = alias = np.array(vector)
    vector += other
    return alias


def expression(draw, kind, depth):
    if depth == 0 or draw.random() < 0.15:
        return draw.choice(LEAVES[kind])
    form = draw.choice(draw.choice(FORMS[kind]))
    return re.sub(r"\b[NCVBM]\b", lambda match: expression(draw, match[0], depth - 1), form)


def mismatches(seed):
    """None if the function is not compiled, and else the points at which its compiled form differs."""
    text = expression(random.Random(seed), "N", 1 + seed % 3)
    function = eval(f"lambda x, t: {text}", {"np": np, "math": math, "W": W, "filled": filled, "added": added})
    generator = np.random.default_rng(seed)
    points = (
        generator.normal(size=(4, 41)) * 10.0 ** generator.uniform(-1, 1, (4, 41)) ** 3 * np.geomspace(1e-8, 1e20, 41)
    )
    points[:, 8:16] = generator.normal(size=(4, 8))
    points[:, 16:20] = generator.integers(-3, 4, (4, 4))
    with warnings.catch_warnings(action="ignore"):
        try:
            compiled = RowFunction("f", function, [(3,), ()], 1)
        except InputError:
            return None
        if compiled.code() is None:
            return None
        found = []
        for point, ours in zip(points.T, compiled.unchecked(points[:3], points[3])[0], strict=True):
            try:
                # After an overflow or a NaN, nothing is promised.
                with np.errstate(all="raise", under="ignore"):
                    own = float(np.asarray(function(point[:3].copy(), float(point[3]))).item())
            except (ArithmeticError, ValueError, TypeError):
                continue
            allowed = 1e-12 * abs(own) + np.nan_to_num(compiled._trace.rounding_spread(point)[0], nan=np.inf)
            # NumPy's integers wrap around, where compiled code goes on in floats.
            wraps = re.search(r"\bint\b|math\.(floor|ceil|trunc)|round", text) and np.abs(point).max() > 100
            if np.isfinite(own) and not abs(ours - own) <= allowed and not wraps:
                found.append(f"{text} at {point.tolist()}: {ours} for {own}")
    return found


if __name__ == "__main__":
    results = [mismatches(seed) for seed in range(int(sys.argv[1]), int(sys.argv[2]))]
    print(*(found[0] for found in results if found), sep="\n")
    print(f"{sum(found is not None for found in results)} of {len(results)} compiled, {sum(map(bool, results))} differ")
