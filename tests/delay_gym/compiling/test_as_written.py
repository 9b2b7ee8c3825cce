"""A user's function is simulated as written, or we say why not."""

import copy
import dataclasses
import enum
import functools
import gc
import math
import os
import signal
import subprocess
import sys
import types
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import OWN, make, random_actions, states
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

from baselines import evaluate
from delay_gym import InputError, Plant
from delay_gym.compiling import functions, machine_code
from delay_gym.compiling.functions import MiscompiledError, RowFunction, SlowFunctionWarning
from delay_gym.compiling.tracer import tape


@pytest.fixture(autouse=True)
def no_warning(request):
    with warnings.catch_warnings(action="error", category=UserWarning):
        if "may_be_slow" in request.fixturenames:
            warnings.simplefilter("ignore", SlowFunctionWarning)
        yield


@pytest.fixture
def may_be_slow():
    """Allows a function that cannot be compiled."""


plainly = pytest.mark.usefixtures("may_be_slow")
UNDELAYED = {"system_delay": 0, "computation_delay": 0, "actuator_rate": "inf", "max_error": None, "max_command": 1}
TIMES = np.array([20, 40, 60])


def end_state(plant, start, seconds, **settings):
    env = gym.make(OWN, plant=plant, duration=seconds, **UNDELAYED | {"reference": "constant"} | settings)
    return states(env, np.zeros((env.settings.steps, 1)), state=[*start, 0])[-1, :-1]


@pytest.mark.parametrize(
    ("count", "expected"),
    [
        (lambda t: np.sum(t > TIMES), 3),
        (lambda t: (t > TIMES).sum(), 3),
        (lambda t: 3 * np.mean(t > TIMES), 3),
        (lambda t: np.cumsum(t > TIMES)[-1], 3),
        (lambda t: sum(t > each for each in (20, 40, 60)), 3),
        (lambda t: (t > 20) + (t > 40) + (t > 60), 3),
        # NumPy adds its own truth values by "or".
        (lambda t: (t > TIMES)[0] + (t > TIMES)[1], 1),
    ],
)
def test_conditions_add_as_they_do_in_python(count, expected):
    assert end_state(Plant(lambda x, u, t: [-x[0] + count(t)], 1), [0], 80) == pytest.approx(expected, abs=1e-7)


def test_further_arguments_count():
    def tether(x, u, t):
        pull = 50 * np.maximum(math.hypot(0.1, 0.2, x[0]) - 30, 0)
        return [x[1], pull - 9.81 * math.log(10 + 0 * x[0], 10) - x[1]]

    expected = solve_ivp(lambda t, x: tether(x, 0, t), (0, 9), [-20, 0], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(end_state(Plant(tether, 2), [-20, 0], 9), expected, atol=1e-6)


def caught(x, t):
    try:
        return 1.0 if t > 1e3 else 2.0
    except:  # noqa: E722
        return 3.0


def matched(x, t):
    match t:
        case float():
            return 1.0
    return 2.0


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: 1.0 if isinstance(t, float) else 2.0,
        lambda x, t: 1.0 if type(t) is float else 2.0,
        lambda x, t: 1.0 if t.__class__.__name__ == "float" else 2.0,
        lambda x, t: 1.0 if np.isscalar(t) else 2.0,
        lambda x, t: 1.0 if hasattr(x, "nbytes") else 2.0,
        lambda x, t: len(f"{t}"),
        lambda x, t: np.float32(t) * x[0],
        lambda x, t: x.astype(np.float32)[0],
        lambda x, t: np.sum(x, where=x > 0),
        lambda x, t: np.linalg.norm([x[0], t], 1),
        lambda x, t: np.sin(x > 0)[0],
        lambda x, t: ~int(t),
        lambda x, t: (max(x[0], 0.0) > -1) + (t > 0),
        caught,
        matched,
    ],
)
def test_what_is_not_listed_is_called(function):
    points = np.array([[-0.3, 0.1, 300.7], [0.1, 2e3, 7.7]])
    with pytest.warns(SlowFunctionWarning, match=r"test_as_written.py, line \d+"):
        ours = RowFunction("f", function, [(1,), ()], 1)(points[:1], points[1])
    np.testing.assert_array_equal(ours[0], [float(function(np.array([x]), t)) for x, t in points.T.tolist()])


class Mode(enum.Enum):
    SOFT, HARD = 1, 2


@dataclasses.dataclass
class Spring:
    stiffness: float = 2.0
    mode: Mode = Mode.HARD
    table: dict = dataclasses.field(default_factory=lambda: {"damping": [0.1, 0.2]})

    @property
    def doubled(self):
        return 2 * self.stiffness

    def force(self, position, scale=1.0):
        return scale * self.doubled * (position**3 if self.mode is Mode.HARD else position)

    def __call__(self, x, u, t):
        from math import cos

        with np.errstate(all="ignore"):
            return [x[1], u[0] - self.force(x[0]) - self.table.get("damping")[1] * x[1] * cos(x[0])]


@pytest.mark.parametrize(
    "change",
    [
        lambda spring: setattr(spring, "stiffness", 3.0),
        lambda spring: setattr(spring, "mode", Mode.SOFT),
        lambda spring: spring.table["damping"].reverse(),
    ],
)
@pytest.mark.parametrize("wrap", [lambda spring: spring, lambda spring: functools.partial(Spring.__call__, spring)])
def test_an_objects_numbers_stay_live_and_are_traced_only_when_they_change(change, wrap, monkeypatch):
    spring, traced = Spring(), []
    env = gym.make(OWN, plant=Plant(wrap(spring), 2), **UNDELAYED)
    states(env, random_actions(2))
    monkeypatch.setattr(functions, "trace", lambda *given, real=functions.trace: (traced.append(1), real(*given))[1])
    before = states(env, random_actions(20))
    change(spring)
    after = states(env, random_actions(20))
    assert len(traced) == 1 and np.abs(after - before).max() > 1e-4
    called = gym.make(OWN, plant=Plant(spring, 2, compile=False), **UNDELAYED)
    np.testing.assert_allclose(after, states(called, random_actions(20)), atol=1e-12)


def test_a_number_that_changes_at_every_step_is_followed_without_tracing_each_time(monkeypatch):
    box, traced = types.SimpleNamespace(push=0.0), []
    monkeypatch.setattr(functions, "trace", lambda *given, real=functions.trace: (traced.append(1), real(*given))[1])
    env = gym.make(OWN, plant=Plant(lambda x, u, t: [box.push + u[0]], 1), **UNDELAYED)
    env.reset(seed=0, options={"state": [0, 0]})
    for box.push in range(200):
        state = env.step(np.zeros(1))[4]["state"]
    assert state[0] == pytest.approx(0.1 * sum(range(200))) and len(traced) < 30


def test_compile_false_never_traces(monkeypatch):
    seen = set()

    def dynamics(x, u, t):
        seen.add((type(x), type(t)))
        return -x + u

    assert end_state(Plant(dynamics, 1, compile=False, max_step=0.1), [1], 1) == pytest.approx(math.exp(-1))
    assert seen == {(np.ndarray, float)}


def stairs(t):
    return (t > 2) + (t > 5) + (t > 8), 0, 0, 0


@pytest.mark.parametrize("reference", [stairs, {"function": stairs, "compile": False}])
def test_a_references_time_is_a_python_float(reference):
    env = make(reference=reference, max_error=None)
    env.reset(seed=0)
    assert [env.step(np.zeros(1))[0] for _ in range(90)][-1][env.observation_layout["reference"]][0] == 3
    assert copy.deepcopy(env.settings.to_dict()["reference"]) == reference


def test_without_numba_the_time_and_the_charge_are_the_same():
    program = """
import baselines, gymnasium as gym, numpy as np
env = gym.make("delay_gym:DelayedDoubleIntegrator-v0", reference=lambda t: ((t > 0.1) + (t > 0.2), 0, 0, 0), duration=9)
env.reset(seed=0)
print([env.step(np.zeros(1))[0] for _ in range(3)][-1][2])
slow = {"operation_time": "1us", "model_time": 0.001, "control_time": 0.005}
scores = baselines.evaluate("predictive", "DelayedPendulum-v0", episodes=1, duration=0.1, computation_delay=slow)
print(scores.computation_delay)
"""
    on, off = (
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"NUMBA_DISABLE_JIT": flag}, text=True
        )
        for flag in "01"
    )
    assert on == off and on.split()[0] == "2.0"


@plainly
@pytest.mark.parametrize(
    "loss", [lambda p: math.sqrt(p - 250), lambda p: interp1d([250, 400], [0, 15])(p), lambda p: math.log(p - 250)]
)
@pytest.mark.parametrize("compiled", [True, False])
def test_a_function_is_called_only_where_the_plant_can_be(loss, compiled):
    plant = Plant(lambda x, u, t: [u[0] - 0.1 * loss(x[0])], 1, compile=compiled)
    level = {"kind": "constant", "value": 300}
    expected = solve_ivp(lambda t, x: [-0.1 * loss(x[0])], (0, 1), [300], rtol=1e-12, atol=1e-12).y[0, -1]
    assert end_state(plant, [300], 1, reference=level) == pytest.approx(expected, abs=1e-7)
    with warnings.catch_warnings(action="ignore"):
        assert evaluate("lqr", OWN, plant=plant, reference=level, duration=3, episodes=1).rmse < 0.01


def test_leaving_the_domain_is_told_with_the_functions_own_error():
    with pytest.raises(InputError, match=r"dynamics raised ValueError\('.*'\) for \(\["):
        end_state(Plant(lambda x, u, t: [-1 - math.sqrt(x[0])], 1, compile=False), [0.01], 1)


class Integrating:
    def __init__(self):
        self.total, self.last = 0.0, 0.0

    def simply(self, error, r, t):
        self.total += 0.1 * error[0]
        return -error[0] - self.total

    def by_the_clock(self, error, r, t):
        if abs(self.total) < 5:
            self.total += (t - self.last) * (error[0] + t)
        self.last = t
        return -error[0] - self.total


def in_a_closure():
    kept = types.SimpleNamespace(total=0.0, last=0.0)
    count = 0

    def controller(error, r, t):
        nonlocal count
        count += 1
        kept.total += error[0]
        return -kept.total - count

    return controller, kept


@plainly
@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("kind", ["simply", "by_the_clock", "closure"])
def test_a_controller_that_keeps_state_is_refused_and_left_unharmed(kind, compiled):
    controller, kept = in_a_closure() if kind == "closure" else (getattr(kept := Integrating(), kind), kept)
    plant = Plant(lambda x, u, t: u - x, 1, controller=controller, compile=compiled)
    with pytest.raises(InputError, match=r"controller gave .* must not keep state"):
        evaluate("baseline", OWN, plant=plant, episodes=3)
    assert vars(kept) == {"total": 0.0, "last": 0.0}


@plainly
@pytest.mark.parametrize("start", [0, 1, 1e4])
def test_dynamics_that_integrate_by_hand_are_refused(start):
    kept = Integrating()

    def dynamics(x, u, t):
        kept.total += x[0] * (t - kept.last)
        kept.last = t
        return [1 - kept.total]

    with pytest.raises(InputError, match=r"dynamics gave .* must not keep state"):
        end_state(Plant(dynamics, 1, max_step=0.1), [start], 1)


@plainly
def test_a_counter_and_a_cache_are_no_state():
    calls, cache = [], {}

    def dynamics(x, u, t):
        calls.append(t)
        return [cache.setdefault(x[0], -x[0])]

    assert end_state(Plant(dynamics, 1, max_step=0.1), [1], 1) == pytest.approx(math.exp(-1)) and calls


def test_super_is_compiled_and_stays_live():
    class Stiffer(Spring):
        def force(self, position):
            return super().force(position, scale=2.0) + super(Stiffer, self).doubled  # noqa: UP008

    spring = Stiffer()
    function = RowFunction("f", lambda x: spring.force(x[0]), [(1,)], 1)
    for spring.stiffness in (2.0, 3.0):
        assert function(np.array([[0.5]])) == 2.5 * spring.stiffness


@plainly
def test_the_end_of_a_domain_or_a_table_is_told_with_its_remedy():
    with pytest.raises(InputError, match=r"sqrt\(max\(x, 0\)\)"):
        end_state(Plant(lambda x, u, t: -np.sqrt(x), 1), [0.1], 1)
    tank = Plant(lambda x, u, t: [-math.sqrt(max(x[0], 0))], 1)
    assert end_state(tank, [0.1], 0.5) == pytest.approx((math.sqrt(0.1) - 0.25) ** 2)
    assert end_state(tank, [0.1], 1) == pytest.approx(0, abs=1e-9)
    table = interp1d([0, 2], [0, 1])
    with pytest.raises(InputError, match="read ahead by the delay"):
        states(make(reference=lambda t: (table(t), 0.5, 0, 0), duration=2), np.zeros((20, 1)))
    with pytest.raises(IndexError, match="called at t = duration"):
        end_state(Plant(lambda x, u, t: [TIMES[int(t)]], 1, max_step=0.1), [0], 3)


def test_a_long_compilation_is_announced_once(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(machine_code, "_ANNOUNCED", 50)
    monkeypatch.setattr(machine_code, "_cache_folder", lambda: tmp_path)
    for size in (2, 7, 7):
        machine_code.compile_tape.cache_clear()
        RowFunction("f", lambda x, size=size: np.ones((size, size)) @ x, [(size,)], size).code()
    assert caplog.text.count("compile=False") == 1


def test_a_random_reference_is_refused():
    with pytest.raises(InputError, match="draw random numbers"):
        make(reference=lambda t: (np.random.default_rng().normal(), 0, 0, 0))


@plainly
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", ["matrix", "column", "tensor", "tensors"])
def test_a_result_may_be_a_matrix_a_column_or_a_tensor(form):
    torch = pytest.importorskip("torch") if "tensor" in form else None
    convert = {
        "matrix": np.matrix,
        "column": lambda values: np.array(values).reshape(-1, 1),
        "tensor": lambda values: torch.tensor(values, dtype=torch.float64, requires_grad=True),
        "tensors": lambda values: list(torch.tensor(values, dtype=torch.float64)),
    }[form]

    def cost(convert):
        plant = Plant(lambda x, u, t: convert([x[1], u[0] - x[0]]), 2, target=lambda r: convert([r[0], r[1]]))
        reference = lambda t: convert([0.1 * t, 0.1, 0.0, 0.0])  # noqa: E731
        return evaluate("baseline", OWN, plant=plant, reference=reference, duration=0.5, episodes=1).cost

    assert cost(convert) == pytest.approx(cost(list), rel=1e-9)


@pytest.mark.parametrize(
    ("dynamics", "error"),
    [(lambda x, u, t: [x[5]], "IndexError"), (lambda x, u: x, "TypeError"), (lambda x, u, t: y, "NameError")],  # noqa: F821
)
def test_a_function_that_fails_everywhere_is_refused_at_once(dynamics, error):
    with pytest.raises(InputError, match=f"dynamics failed on arguments .*{error}"):
        Plant(dynamics, 1)


@pytest.mark.parametrize("role", ["dynamics", "reference", "controller"])
def test_a_mismatch_late_in_an_episode_stops_the_run(role, monkeypatch):
    monkeypatch.setitem(tape.RULES, "maximum", lambda a, b: 0.0)

    def late(t, own):
        return np.maximum(t - 15, 0) ** 4 if own == role else 0.0

    plant = Plant(
        lambda x, u, t: u - x + 1e-3 * late(t, "dynamics"), 1, controller=lambda e, r, t: late(t, "controller") - e
    )
    settings = {"plant": plant, "reference": lambda t: (1e-12 * late(t, "reference"), 0, 0, 0), "max_error": None}
    with pytest.raises(MiscompiledError, match=f"{role} gives .*1[5-9]\\.[0-9].*compile=False"):
        evaluate("baseline", OWN, episodes=5, **settings)


def test_rounding_is_no_mismatch():
    def cancelling(x, u, t):
        return [1e6 * (np.cosh(x[0]) ** 2 - np.sinh(x[0]) ** 2 - 1) + 1e3 * (np.exp(1e-9 * x[0]) - 1), 0 * t]

    function, x = RowFunction("f", cancelling, [(1,), (1,), ()], 2), np.linspace(-3, 3, 99)
    assert all(np.isfinite(function(x[None, [k]], x[None, [k]], x[[k]])).all() for k in range(99))
    assert function.schedule.checks == 99


@plainly
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("kind", ["stiff", "reference", "switching"])
def test_ctrl_c_is_never_swallowed(kind):
    settings = {
        "stiff": {"plant": Plant(lambda x, u, t: [x[1], 1e6 * (u[0] - x[1] - x[1] ** 3 - x[0])], 2)},
        "reference": {"plant": "pendulum", "reference": {"function": stairs, "compile": False}},
        "switching": {"plant": Plant(lambda x, u, t: [u[0] - x[0] + (t * 50 % 1 < 0.1)], 1)},
    }[kind]
    envs, actions = gym.make_vec(OWN, 200, **UNDELAYED | settings), random_actions(200)
    envs.reset(seed=0), envs.step(actions)
    fired = []

    def interrupt(*_):
        fired.append(True)
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    # Python drops an exception in a hook of its garbage collector, and JAX, which other tests import, has one.
    gc.disable()
    try:
        for delay in np.linspace(1e-4, 3e-3, 40):
            envs.reset(seed=0), fired.clear()
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                while not fired:
                    envs.step(actions)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
        gc.enable()


def test_a_truncated_cache_is_compiled_again(tmp_path):
    (tmp_path / "twice.py").write_text(
        "import numba\nfrom delay_gym.compiling.kernels import entry_point, exported\n"
        "@exported\ndef twice(x):\n    return 2 * x\nprint(entry_point(twice, (numba.int64,))(21))"
    )

    def run():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-c", "import twice"], cwd=tmp_path, env=variables, text=True)

    run()
    for suffix in ("nbi", "nbc"):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        half = file.read_bytes()[: file.stat().st_size // 2]
        file.write_bytes(half)
        assert run() == "42\n" and file.stat().st_size > len(half)


def test_a_sine_at_a_whole_turn_is_not_taken_for_miscompiled():
    function = Plant(lambda x, eta, t: [x[1], 9.81 * np.sin(x[0]) + eta[0]], states=2).dynamics.function
    point = np.array([[-6.283185307179587], [0.0]]), np.array([[2.873590815900593e-15]]), np.zeros(1)
    for _ in range(1000):
        compiled = function(*point)
    function.compare(*point)
    assert compiled[1, 0] == pytest.approx(9.81 * np.sin(point[0][0, 0]) + point[1][0, 0], abs=1e-21)
