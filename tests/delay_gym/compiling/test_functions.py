import copy
import math
import os
import pickle
import subprocess
import sys
import types
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import OWN, make, random_actions, states
from random_functions import mismatches
from scipy import special

from baselines import evaluate
from delay_gym import InputError, Plant
from delay_gym.compiling import machine_code
from delay_gym.compiling.functions import RowFunction, SlowFunctionWarning

pytestmark = pytest.mark.filterwarnings("error::delay_gym.compiling.functions.SlowFunctionWarning")
EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, 1e-300, 1e-9, 700.0, -745.0, 800.0, np.inf, -np.inf, np.nan]
UNARY = "sin cos tan exp expm1 log log1p log10 sqrt tanh sinh cosh arcsin arccos arctan sign abs floor rint square cbrt"
MASS, TABLE, BOX = 1.0, {"mass": 1.0}, types.SimpleNamespace(mass=1.0)
ARRAY = np.ones(1)


def points(seed):
    draw = np.random.default_rng(seed)
    return draw.permutation([*EDGES, *draw.normal(size=400) * 10.0 ** draw.uniform(-4, 3, 400)])


@pytest.mark.parametrize("name", [*UNARY.split(), "arctan2", "hypot", "power", "maximum", "minimum", "mod", "copysign"])
def test_elementary_functions_equal_numpys_in_any_lane(name):
    ufunc = getattr(np, name)
    given = np.array([points(seed) for seed in range(ufunc.nin)])
    function = RowFunction(name, lambda x: ufunc(*x), [(ufunc.nin,)], 1)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(function.unchecked(given)[0], ufunc(*given), rtol=2e-15, atol=1e-320)
    np.testing.assert_array_equal(
        np.hstack([function.unchecked(column[:, None]) for column in given.T]), function.unchecked(given)
    )


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_a_sine_is_right_at_any_size(name):
    given, ufunc = np.array([[1.0, *np.geomspace(1e3, 1e300, 60), 0.5, -1e20]]), getattr(np, name)
    np.testing.assert_allclose(RowFunction(name, ufunc, [(1,)], 1)(given), ufunc(given), rtol=0, atol=1e-14)


def test_random_functions_equal_numpys(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    results = [mismatches(seed) for seed in range(400)]
    assert [found for found in results if found] == [] and results.count(None) < 40


def filled_in(x):
    slope = np.zeros(2)
    slope[0] = math.sin(x[0])
    slope[1] += max(x[0], x[1], 0.1) - float(x[1])
    return slope


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.array([[0, 1], [-2, 3]]) @ x,
        lambda x: np.where((x > 0) & ~(x > 1), x**2, -np.clip(x, -0.5, None)),
        lambda x: x / np.linalg.norm(x) + np.sum(x * x) * np.max(x),
        lambda x: np.linalg.solve(np.array([[np.cos(x[0]), 2], [1, x[1]]]), x),
        lambda x: np.concatenate([x[1:], [2.0 ** x[0] % 0.3]]),
        lambda x: np.stack([(x[0] > 0) * 3.0, np.dot(x, x[::-1])]),
        lambda x: np.array([x[1], abs(x[0]) ** 1.5], dtype=float),
        filled_in,
    ],
)
def test_plain_numpy_is_compiled(function):
    given = np.random.default_rng(0).normal(size=(2, 37))
    compiled = RowFunction("f", function, [(2,)], 2)
    assert compiled.code() is not None
    np.testing.assert_allclose(compiled(given).T, [function(column) for column in given.T], rtol=1e-12)


def branching(x, eta, t):
    v = np.linalg.norm(x[1])
    drag = 0.0
    if v > 0.8:
        drag = 3 * v * x[1]
    return [x[1], eta[0] - drag]


def hiding_the_branch(x, eta, t):
    try:
        drag = 3 * abs(x[1]) * x[1] if abs(x[1]) > 0.8 else 0.0
    except Exception:
        drag = 0.0
    return [x[1], eta[0] - drag]


@pytest.mark.parametrize(("function", "line"), [(branching, "if v > 0.8"), (hiding_the_branch, "> 0.8 else")])
def test_a_branch_is_named_once_and_runs_right(function, line):
    with pytest.warns(SlowFunctionWarning, match=rf"test_functions.py, line \d+ .*{line}.*np.where") as caught:
        slow = Plant(function, 2)
        alone, among = (evaluate("baseline", plant=slow, episodes=count, duration=2).cost for count in (1, 4))
    fast = Plant(lambda x, eta, t: [x[1], eta[0] - np.where(abs(x[1]) > 0.8, 3 * abs(x[1]) * x[1], 0)], 2)
    assert len(caught) == 1 and alone[0] == among[0]
    np.testing.assert_allclose(among, evaluate("baseline", plant=fast, episodes=4, duration=2).cost, rtol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: special.erf(x),
        lambda x: np.interp(x, [0, 1], [0, 2]),
        lambda x: [1.0, 2.0][int(x[0] > 0)],
        lambda x: x * (1 + isinstance(x[0], float)),
    ],
)
def test_what_cannot_be_compiled_is_still_right(function):
    given = np.linspace(-1, 1, 9)[None]
    with pytest.warns(SlowFunctionWarning):
        np.testing.assert_array_equal(
            RowFunction("f", function, [(1,)], 1)(given)[0], np.ravel([function(each) for each in given.T])
        )


def helper():
    return MASS


@pytest.mark.parametrize(
    ("read", "change"),
    [
        (lambda: MASS, lambda patch: patch.setitem(globals(), "MASS", 2.0)),
        (lambda: helper(), lambda patch: patch.setitem(globals(), "helper", lambda: 2.0)),
        (lambda: TABLE["mass"], lambda patch: patch.setitem(TABLE, "mass", 2.0)),
        (lambda: BOX.mass, lambda patch: patch.setattr(BOX, "mass", 2.0)),
        (lambda: ARRAY[0], lambda patch: ARRAY.fill(2.0)),
    ],
)
def test_a_changed_number_is_followed_without_compiling(read, change, monkeypatch):
    env = gym.make(OWN, plant=Plant(lambda x, eta, t: [x[1], eta[0] / read()], 2), max_error=None)
    actions, start = random_actions(10), [0, 0, 0]
    light, compiled = states(env, actions, state=start), machine_code.compile_tape.cache_info().misses
    change(monkeypatch)
    np.testing.assert_allclose(states(env, actions, state=start)[:, :2], light[:, :2] / 2, atol=1e-10)
    assert machine_code.compile_tape.cache_info().misses == compiled


def test_changed_code_is_compiled_anew_and_a_damaged_cache_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    shape = {"of": np.sinh}
    function, given = RowFunction("f", lambda x: shape["of"](x) * 1.25 - 3, [(1,)], 1), np.array([[0.3]])
    assert function(given) == pytest.approx(np.sinh(0.3) * 1.25 - 3)
    shape["of"] = np.cosh
    assert function(given) == pytest.approx(np.cosh(0.3) * 1.25 - 3)
    for path in (files := list(tmp_path.rglob("*.o"))):
        path.write_bytes(path.read_bytes()[:100])
    machine_code.compile_tape.cache_clear()
    assert len(files) == 2 and copy.deepcopy(function)(given) == function(given)


def test_an_error_in_a_slow_function_reaches_the_caller():
    def failing(x, eta, t):
        if t > 0.45:
            raise KeyError("mine")
        return eta

    with warnings.catch_warnings(action="ignore"):
        env = gym.make(OWN, plant=Plant(failing, 1))
    with pytest.raises(KeyError, match="mine"):
        states(env, random_actions(9))
    assert len(states(env, random_actions(3))) == 4


def wave(t):
    return np.sin(t), np.cos(t), -np.sin(t), -np.cos(t)


def test_a_callable_reference_equals_the_built_in_one_and_nan_is_named():
    built_in = make(reference={"amplitude": 1, "omega": 1, "phase": 0})
    np.testing.assert_allclose(
        states(make(reference=wave), random_actions(9)), states(built_in, random_actions(9)), atol=1e-14
    )
    with pytest.raises(InputError, match="target returned NaN"):
        states(
            make(
                plant=Plant(lambda x, eta, t: eta, 1, target=lambda r: np.sqrt(r[0] + 0.5)),
                reference=wave,
                max_error=None,
            ),
            random_actions(50),
        )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_running_nonlinear_environment_is_copied(clone):
    env = gym.make("DelayedQuadrotor-v0", observation="predicted", measurement_delay=0.07, jitter=0.05)
    states(env, random_actions(5, 2))
    twin = clone(env)
    for action in random_actions(5, 2):
        np.testing.assert_array_equal(twin.step(action)[0], env.step(action)[0])


def test_numba_can_be_turned_off():
    program = """
import gymnasium as gym, numpy as np, delay_gym
link = dict(jitter=0.1, observation="predicted", measurement_noise=0.01, measurement_delay=0.03)
own = {"plant": {"num": [1, 3], "den": [1, 2, 5]}}
for name, more in (("DoubleIntegrator-v0", {}), ("Pendulum-v0", {}), ("Plant-v1", own)):
    env = gym.make("Delayed" + name, **link, **more)
    env.reset(seed=0)
    print(*[env.step(np.full(1, 0.1))[0] for _ in range(5)][-1])
"""
    outputs = [
        subprocess.check_output(
            [sys.executable, "-W", "error::RuntimeWarning", "-c", program],
            env=os.environ | {"NUMBA_DISABLE_JIT": off},
            text=True,
        )
        for off in "01"
    ]
    np.testing.assert_allclose(*(np.array(text.split(), float) for text in outputs), rtol=1e-6, atol=1e-9)
