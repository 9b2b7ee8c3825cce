"""What a Runge-Kutta scheme costs in delay, and the bound on its error."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

from baselines.controllers.paper.runge_kutta import TABLEAUX
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask
from baselines.theory.assumptions import linear_system
from delay_gym import ComputationModel, InputError, values
from delay_gym.settings.nominal import INSTANT


def feasible_step_sizes(
    order: int, system_delay: float, sample_period: float = math.inf, **hardware: float
) -> tuple[float, float]:
    """Return the (low, high) of the step size h: [(T + Δs)/(T − C_η)·(p·C_f + C_0), Δs + C_η + p·C_f + C_0].

    p is `order` (1 to 4), Δs `system_delay` and T `sample_period`. With the default T, for T = Δc, the lower end is
    p·C_f + C_0 and is itself not feasible. Times are in seconds.
    `hardware` is `model_time` (C_f), `overhead` (C_0) and `control_time` (C_η), by default the paper's.
    """
    model = ComputationModel(order, 1, **hardware)
    period = values.number("sample_period", sample_period, positive=True, high=math.inf, time=True)
    delay = values.seconds("system_delay", system_delay)
    model.delay(delay, period)
    return model.step_size_range(delay, period)


def computation_delay(order: int, step_size: float, system_delay: float, **hardware: float) -> float:
    """Return Δc = (h·C_η + Δs·(p·C_f + C_0)) / (h − p·C_f − C_0).

    p is `order` (1 to 4), h `step_size` and Δs `system_delay`. Times are in seconds.
    `hardware` is `model_time` (C_f), `overhead` (C_0) and `control_time` (C_η), by default the paper's.
    """
    return ComputationModel(order, None, step_size, **hardware).delay(values.seconds("system_delay", system_delay))


def total_delay(order: int, step_size: float, system_delay: float, **hardware: float) -> float:
    """Return Δ = Δc + Δs = (Δs + C_η)·h / (h − p·C_f − C_0).

    p is `order` (1 to 4), h `step_size` and Δs `system_delay`. Times are in seconds.
    `hardware` is `model_time` (C_f), `overhead` (C_0) and `control_time` (C_η), by default the paper's.
    """
    return computation_delay(order, step_size, system_delay, **hardware) + values.seconds("system_delay", system_delay)


def prediction_error_bound(
    order: int, step_size: float, delay: float, *, smoothness: float, lipschitz: float, model_error: float = 0.0
) -> float:
    """Return E_RK = (M·h^p + w)/L_RK · (exp(L_RK·Δ) − 1), which bounds the norm of the predicted state's error.

    p is `order` (1 to 4); h is `step_size` and Δ `delay`, in seconds. M is `smoothness` and L_RK `lipschitz` (1/s), as
    from `prediction_constants`. w is `model_error`, a bound on the error of the state's rate.
    """
    order = values.whole("order", order, 1, 4)
    delay = values.seconds("delay", delay)
    smoothness = values.number("smoothness", smoothness, low=0, high=math.inf)
    local = smoothness * values.seconds("step_size", step_size) ** order
    local += values.number("model_error", model_error, low=0)
    exponent = values.number("lipschitz", lipschitz, low=0, high=math.inf) * delay
    if exponent > 700:
        return math.inf
    return local * delay * (math.expm1(exponent) / exponent if exponent else 1.0)


def prediction_constants(
    order: int, step_size: float, env: Any = DEFAULT_ENV, *, radius: float = 1.0, **settings: Any
) -> tuple[float, float]:
    """Return (M, L_RK) of a linear plant's [x; η], while the command is constant and ‖[x; η; u]‖ ≤ `radius`.

    p is `order` (1 to 4) and h `step_size`, in seconds. `env` is an id or an environment, which `settings` change.
    With F the generator of [x; η; u], one step multiplies by R = Σ_{k ≤ p} (hF)^k/k!. So M is
    `radius`·‖exp(hF) − R‖/h^(p+1), and L_RK is the norm of (R − I)/h on [x; η].
    """
    nominal = PlantTask(env, settings).settings().nominal_model
    plant = linear_system(nominal)
    h = values.seconds("step_size", step_size, positive=True)
    if nominal.rates.max() >= INSTANT:
        raise InputError("actuator_rate=inf is not allowed: the paper's constants need a finite rate")
    n, m = plant.states, plant.inputs
    generator = np.zeros((n + 2 * m, n + 2 * m))
    generator[:n, : n + m] = np.hstack([plant.A, nominal.gain * plant.B])
    generator[n : n + m, n:] = np.kron([-1, 1], np.diagflat(nominal.rates))
    identity = np.eye(n + 2 * m)
    order = values.whole("order", order, 1, 4)
    one_step = TABLEAUX[order].step(lambda z, t: generator @ z, identity, np.zeros(1), h)
    if h * np.linalg.norm(generator, 2) < 0.1:
        # The difference would cancel, so its own series is summed.
        defect = sum(np.linalg.matrix_power(h * generator, k) / math.factorial(k) for k in range(order + 1, order + 12))
    else:
        defect = expm(h * generator) - one_step
    smoothness = values.number("radius", radius, low=0) * np.linalg.norm(defect, 2) / h ** (order + 1)
    return float(smoothness), float(np.linalg.norm((one_step - identity)[: n + m, : n + m], 2) / h)


def best_scheme(
    system_delay: float,
    sample_period: float = math.inf,
    *,
    smoothness: float,
    lipschitz: float,
    model_error: float = 0.0,
    **hardware: float,
) -> ComputationModel:
    """Return the feasible (p, h) with the least E_RK, for the same M and L_RK at every order, as in the paper.

    The result holds them as `order` and `step_size`. `system_delay` and `sample_period` are in seconds; the default
    period is for T = Δc. `smoothness` is M, `lipschitz` L_RK and `model_error` w, as in `prediction_error_bound`.
    `hardware` is `model_time` (C_f), `overhead` (C_0) and `control_time` (C_η), by default the paper's.
    """
    constants = {"smoothness": smoothness, "lipschitz": lipschitz, "model_error": model_error}
    candidates: list[tuple[float, int, float]] = []
    feasible_step_sizes(1, system_delay, sample_period, **hardware)
    for order in TABLEAUX:
        try:
            low, high = feasible_step_sizes(order, system_delay, sample_period, **hardware)
        except InputError:
            break

        def bound(h: float, order: int = order) -> float:
            return prediction_error_bound(order, h, total_delay(order, h, system_delay, **hardware), **constants)

        low = max(low * (1 + 1e-6 * math.isinf(sample_period)), 1e-6 * high)
        step_size = _minimiser(bound, min(low, high), high)
        candidates.append((bound(step_size), order, step_size))
    _, order, step_size = min(candidates)
    return ComputationModel(order, None, step_size, **hardware)


def _minimiser(function: Callable[[float], float], low: float, high: float) -> float:
    grid = np.geomspace(low, high, 200).tolist()
    best = min(range(len(grid)), key=lambda index: function(grid[index]))
    ends = sorted([grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]])
    found = minimize_scalar(lambda h: min(function(h), 1e100), bounds=ends, method="bounded", options={"xatol": 1e-10})
    return min(grid[best], float(found.x), key=function)
