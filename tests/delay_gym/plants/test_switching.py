"""Dynamics that jump: with the time, or along a surface while they are stiff."""

import types

import gymnasium as gym
import numpy as np
import pytest
from helpers import OWN, states
from scipy.integrate import solve_ivp

from delay_gym import InputError, Plant
from delay_gym.compiling.functions import RowFunction

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UNDELAYED = {"system_delay": 0, "computation_delay": 0, "actuator_rate": "inf", "max_error": None, "max_command": 1}


def integral(signal, seconds=1.0, link=UNDELAYED, **keywords):
    env = gym.make(OWN, plant=Plant(lambda x, u, t: [signal(t) + u[0]], 1, **keywords), **link)
    return states(env, np.zeros((round(10 * seconds), 1)), state=[0, 0])[-1, 0]


@pytest.mark.parametrize(
    "pwm",
    [
        lambda t: t * 50 % 1 < 0.1,
        lambda t: np.fmod(t + 0.0037, 0.02) < 0.002,
        lambda t: 50 * t - np.floor(50 * t) >= 0.9,
        lambda t: np.where(np.sin(100 * np.pi * t) > np.cos(0.1 * np.pi), 1.0, 0.0),
        lambda t: (1 + np.sign(np.cos(100 * np.pi * t) - np.cos(0.1 * np.pi))) / 2,
        lambda t: int(500 * t) % 10 == 3,
        lambda t: t * 5000 % 1 < 0.1,
    ],
)
@pytest.mark.parametrize("link", [UNDELAYED, {"jitter": 0.15, "max_error": None}])
def test_pulse_width_modulation(pwm, link):
    assert integral(pwm, link=link) == pytest.approx(0.1, abs=1e-9)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: (t > 0) & (t < 0.01),
        lambda t: abs(t - 0.005) < 0.005,
        lambda t: np.heaviside(t, 0.5) - np.heaviside(t - 0.01, 0.5),
        lambda t: max(0.0, 1 - abs(t - 0.01) / 0.01),
        lambda t: np.exp(-((t - 0.005) ** 2)) > np.exp(-(0.005**2)),
    ],
)
def test_a_short_pulse_is_found_wherever_it_starts(pulse):
    for start in np.linspace(0.3, 0.4, 21).tolist():
        assert integral(lambda t, start=start: pulse(t - start), 0.5) == pytest.approx(0.01, abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_every_change_of_a_random_condition_is_found(seed):
    draw = np.random.default_rng(seed)
    a, b, c = draw.uniform(0.2, 3, 3).tolist()
    first, second = draw.choice(
        [
            lambda t: np.sin(9 * a * t) * t,
            lambda t: np.tan(b * t),
            lambda t: (c * t) % a,
            lambda t: np.sqrt(t - a) - 1 / (t - b),
            lambda t: np.arctan2(np.sin(7 * t), np.cos(a * t)),
            lambda t: np.where(t > b, np.cosh(t - c), np.hypot(t - a, 0.1)),
            lambda t: np.clip(t - a, 0, 1) ** c + np.rint(3 * t) * np.copysign(0.1, t - c),
            lambda t: np.log(abs(t - b)) + (t - c) ** 2,
        ],
        2,
        replace=False,
    )
    function, times = RowFunction("f", lambda t: first(t) < second(t), [()], 1), np.linspace(0.001, 4, 200_000)
    _, before, _ = function.time_switches.around(times, 0.1)
    changes = np.flatnonzero(np.diff(function.unchecked(times)[0]))
    assert (before[changes] <= times[changes + 1]).all() and len(np.unique(before)) < 200


def test_a_narrow_smooth_pulse_needs_max_step():
    def pulse(t):
        return np.exp(-(((t - 0.3456) / 2e-4) ** 2)) / (2e-4 * np.sqrt(np.pi))

    assert integral(pulse, max_step=5e-4) == pytest.approx(1, abs=1e-7) and integral(pulse) < 0.5
    with pytest.raises(InputError, match="max_step=1e-12"):
        integral(pulse, max_step=1e-12)


@pytest.mark.parametrize(
    "plant",
    [
        lambda **more: Plant(lambda x, u, t: [t * 50 % 1 < u[0] + 0.1], 1, **more),
        lambda **more: Plant(lambda x, u, t: [u[0] + (t * 50 % 1 < 0.1)], 1, compile=False, **more),
    ],
)
def test_switches_that_cannot_be_found_are_warned_of(plant):
    with pytest.warns(UserWarning, match="max_step"):
        gym.make(OWN, plant=plant())
    env = gym.make(OWN, plant=plant(max_step=0.001), **UNDELAYED)
    assert states(env, np.zeros((1, 1)), state=[0, 0])[-1, 0] == pytest.approx(0.01, abs=1e-7)


@pytest.mark.parametrize("pulse", [lambda x, t: 1.0 if 0.53 < t < 0.531 else 0.0, lambda x, t: t % 0.1 < x[0]])
def test_switches_that_are_hidden_only_later_are_warned_of(pulse):
    flag = types.SimpleNamespace(on=False)
    env = gym.make(OWN, plant=Plant(lambda x, u, t: [pulse(x, t) if flag.on else 0.0], 1), **UNDELAYED)
    states(env, np.zeros((2, 1)))
    flag.on = True
    with pytest.warns(UserWarning) as caught:
        env.step(np.zeros(1))
    assert "give Plant a max_step" in str(caught[-1].message)


def test_the_least_max_step_that_the_message_names_is_allowed():
    gym.make(OWN, plant=Plant(lambda x, u, t: u - x, 1, max_step=1e-7), **UNDELAYED)
    with pytest.raises(InputError, match="at least 1e-07 s"):
        gym.make(OWN, plant=Plant(lambda x, u, t: u - x, 1, max_step=9e-8), **UNDELAYED)


def test_a_condition_that_cannot_be_decided_is_warned_of():
    with pytest.warns(UserWarning, match="max_step"):
        integral(lambda t: t - t * 1.0 > 0, 0.1)


def test_smooth_forcing_under_a_limit_is_not_warned_of():
    env = gym.make(OWN, plant=Plant(lambda x, u, t: np.clip(u + np.sin(t), -0.5, 0.5) - np.sign(x) * (t > 1), 1))
    assert env.settings.cautions() == []


def motor(inductance, inertia):
    def dynamics(x, volts, t):
        _, speed, current = x
        torque = 0.05 * current - 0.02 * np.sign(speed) - 1e-4 * speed
        return [speed, torque / inertia, (volts[0] - current - 0.05 * speed) / inductance]

    return gym.make(OWN, plant=Plant(dynamics, 3, target=lambda r: [r[0], r[1], 0]), **UNDELAYED)


@pytest.mark.parametrize("inductance", [1e-2, 5e-4, 4e-5, 1e-8])
@pytest.mark.parametrize("inertia", [1e-2, 1e-5])
def test_a_motor_that_is_too_weak_stays_at_rest(inductance, inertia):
    path = states(motor(inductance, inertia), np.full((10, 1), 0.3), state=[0, 0, 0, 0])
    np.testing.assert_allclose(path[-1, :3], [0, 0, 0.3], atol=1e-5)


@pytest.mark.parametrize("inductance", [4e-5, 1e-8])
def test_a_stiff_motor_stops_sticks_and_breaks_away(inductance):
    path = states(motor(inductance, 1e-3), np.repeat([[0.0], [1.0]], 10, axis=0), state=[0, 5, -0.25, 0])
    # Without the inductance, the speed relaxes at this rate towards what the torque alone would give.
    rate = (0.05**2 + 1e-4) / 1e-3
    stops = np.log(1 + 5 * rate / 20) / rate
    stuck, running = (5 - 20 * stops) / rate, 30 / rate * (1 - np.exp(-rate))
    np.testing.assert_allclose(
        path[[5, 10, 20], :2], [[stuck, 0], [stuck, 0], [stuck + (30 - running) / rate, running]], atol=3e-3
    )


def test_stiffness_that_sets_in_while_something_sticks():
    def dynamics(x, u, t):
        return [1 + 1e7 * np.minimum(0.05 - x[0], 0), u[0] - np.sign(x[1]), x[0]]

    env = gym.make(OWN, plant=Plant(dynamics, 3, target=lambda r: [r[0], 0, 0]), **UNDELAYED)
    smooth = solve_ivp(lambda t, x: dynamics(x, [0], t), (0, 0.2), [0, 0, 0], "Radau", rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(states(env, np.full((2, 1), 0.3), state=[0] * 4)[-1, :3], smooth.y[:, -1], atol=1e-5)


def after_a_second(dynamics, start):
    n = len(start)
    plant = Plant(dynamics, n, controller=lambda e, r, t: 0.0, target=lambda r: [r[0]] + [0] * (n - 1), max_step=0.1)
    env = gym.make(OWN, plant=plant, reference="constant", **UNDELAYED)
    return states(env, np.full((10, 1), 0.5), state=[*start, 0.5])[-1, :n]


@pytest.mark.parametrize(("hertz", "lag"), [(3, 1), (100, 1), (400, 1), (3000, 1), (100, 1e-5), (3, 1e-8), (100, 1e-8)])
@pytest.mark.parametrize("surface", [lambda x, t: x[0], lambda x, t: x[0] - 0.3 * t])
def test_an_oscillation_is_not_spoilt_by_something_that_slides(hertz, lag, surface):
    omega = 2 * np.pi * hertz

    def dynamics(x, u, t):
        return [u[0] - 2 * np.sign(surface(x, t)), omega * x[2], -omega * x[1], (u[0] - x[3]) / lag]

    end = after_a_second(dynamics, [0.01, 1, 0, 0])
    assert surface(end, 1) == pytest.approx(0, abs=3e-4)
    np.testing.assert_allclose(end[1:3], [1, 0], atol=omega * (2e-6 if lag < 1e-6 else 2e-9))


@pytest.mark.parametrize("hertz", [100.25, 2000.25])
def test_fast_forcing_is_followed_while_something_sticks(hertz):
    omega = 2 * np.pi * hertz
    end = after_a_second(lambda x, u, t: [u[0] - 2 * np.sign(x[0]), omega * np.cos(omega * t)], [0.01, 0])
    np.testing.assert_allclose(end, [0, 1], atol=1e-7)


@pytest.mark.parametrize(("height", "bounces"), [(0.1, 3), (1e-3, 35)])
def test_a_ball_keeps_its_energy_while_something_sticks(height, bounces):
    def dynamics(x, u, t):
        return [x[1], -9.81 + 1e8 * np.maximum(-x[0], 0), u[0] - np.sign(x[2])]

    y, speed, _ = after_a_second(dynamics, [height, 0, 0])
    assert 9.81 * y + speed**2 / 2 + 5e7 * min(y, 0) ** 2 == pytest.approx(9.81 * height, rel=1e-4 * bounces)


def test_a_load_rings_on_the_shaft_of_a_stuck_motor():
    stiffness = (100 * np.pi) ** 2

    def dynamics(x, u, t):
        twist = stiffness * (x[2] - x[0])
        return [x[1], 0.001 * twist - 5 * np.sign(x[1]), x[3], -twist]

    np.testing.assert_allclose(after_a_second(dynamics, [0, 0, 0.01, 0]), [0, 0, 0.01, 0], atol=3e-6)


@pytest.mark.parametrize("size", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("omega", [100, 2e3 * np.pi])
def test_a_small_oscillation_is_as_accurate_as_a_large_one(size, omega):
    end = after_a_second(lambda x, u, t: [x[1], -(omega**2) * x[0]], [size, 0])
    np.testing.assert_allclose(end / [size, size * omega], [np.cos(omega), -np.sin(omega)], atol=1e-9 * omega)


@pytest.mark.parametrize("omega", [100, 2e3 * np.pi])
def test_a_small_oscillation_beside_a_large_state(omega):
    end = after_a_second(lambda x, u, t: [-x[0], x[2], -(omega**2) * x[1]], [300, 1e-9, 0])
    assert end[1] / 1e-9 == pytest.approx(np.cos(omega), abs=1e-4)


def test_a_small_stiff_plant_is_as_accurate():
    end = after_a_second(lambda x, u, t: [x[1], -1e4 * x[2], 1e12 * (x[0] - x[2])], [1e-9, 0, 1e-9])
    assert end[0] / 1e-9 == pytest.approx(np.cos(100), abs=1e-5)


@pytest.mark.parametrize("weight", [9.81, 1e6])
@pytest.mark.parametrize("size", [0, 1e-15, 1e-9])
def test_rounding_in_forces_that_cancel_does_not_stall_a_small_plant(weight, size):
    end = after_a_second(lambda x, u, t: [x[1], (weight - 100 * x[0]) - weight], [size, 0])
    assert end[0] == pytest.approx(size * np.cos(10), abs=1e-13 + 1e-16 * weight)


@pytest.mark.parametrize("speed", [3e3, 1e5, 1e7])
def test_rounding_does_not_stall_a_stiff_plant_that_comes_to_rest(speed):
    end = after_a_second(lambda x, u, t: [x[1] - 30 * x[0], speed * (1 - np.exp(x[1] + x[0]))], [1, 0])
    np.testing.assert_allclose(end, 0, atol=1e-10)
