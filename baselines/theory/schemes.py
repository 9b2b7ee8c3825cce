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
    """Return the range of step sizes with which a prediction fits the sample period.

    The range is [(T + Δs)/(T − C_η)·(p·C_f + C_0), Δs + C_η + p·C_f + C_0]. If T is the computation delay, the lower
    end is p·C_f + C_0, and is itself not feasible.

    Args:
        order: the Runge-Kutta order p, from 1 to 4.
        system_delay: the system delay Δs, in seconds.
        sample_period: the sample period T, in seconds. inf means that T is the computation delay.
        **hardware: `model_time` (C_f), `overhead` (C_0) and `control_time` (C_η), in seconds, as in
            `delay_gym.ComputationModel`. By default they are the paper's.

    Returns:
        The (low, high) of the step size h, in seconds.

    Example:
        >>> from baselines import theory
        >>> [round(h, 3) for h in theory.feasible_step_sizes(4, system_delay=0.2, sample_period=0.1)]
        [0.08, 0.245]
    """
    model = ComputationModel(order, 1, **hardware)
    period = values.number("sample_period", sample_period, positive=True, high=math.inf, time=True)
    delay = values.seconds("system_delay", system_delay)
    model.delay(delay, period)
    return model.step_size_range(delay, period)


def computation_delay(order: int, step_size: float, system_delay: float, **hardware: float) -> float:
    """Return the time that the predictor takes to compute, counting fractions of a step as the paper does.

    Args:
        order: the Runge-Kutta order p, from 1 to 4.
        step_size: the step size h, in seconds.
        system_delay: the system delay Δs, in seconds.
        **hardware: `model_time` (C_f), `overhead` (C_0) and `control_time` (C_η), in seconds, as in
            `delay_gym.ComputationModel`. By default they are the paper's.

    Returns:
        Δc = (h·C_η + Δs·(p·C_f + C_0)) / (h − p·C_f − C_0), in seconds.

    Example:
        >>> from baselines import theory
        >>> round(theory.computation_delay(4, step_size=0.1, system_delay=0.2), 3)
        0.081
    """
    return ComputationModel(order, None, step_size, **hardware).delay(values.seconds("system_delay", system_delay))


def total_delay(order: int, step_size: float, system_delay: float, **hardware: float) -> float:
    """Return the predictor's computation delay plus the system delay.

    Args:
        order: the Runge-Kutta order p, from 1 to 4.
        step_size: the step size h, in seconds.
        system_delay: the system delay Δs, in seconds.
        **hardware: `model_time` (C_f), `overhead` (C_0) and `control_time` (C_η), in seconds, as in
            `delay_gym.ComputationModel`. By default they are the paper's.

    Returns:
        Δ = Δc + Δs = (Δs + C_η)·h / (h − p·C_f − C_0), in seconds.

    Example:
        >>> from baselines import theory
        >>> round(theory.total_delay(4, step_size=0.1, system_delay=0.2), 3)
        0.281
    """
    return computation_delay(order, step_size, system_delay, **hardware) + values.seconds("system_delay", system_delay)


def prediction_error_bound(
    order: int, step_size: float, delay: float, *, smoothness: float, lipschitz: float, model_error: float = 0.0
) -> float:
    """Return the paper's bound on the norm of the predicted state's error.

    It holds while the command is constant, and leaves out the error that jumps between commands cause.

    Args:
        order: the Runge-Kutta order p, from 1 to 4.
        step_size: the step size h, in seconds.
        delay: the total delay Δ over which the state is predicted, in seconds.
        smoothness: M, as from `prediction_constants`. For a nonlinear plant you supply it.
        lipschitz: L_RK, in 1/s, from the same source.
        model_error: w, a bound on the model's error in the state's rate.

    Returns:
        E_RK = (M·h^p + w)/L_RK · (exp(L_RK·Δ) − 1), in the state's units.

    Example:
        >>> from baselines import theory
        >>> round(theory.prediction_error_bound(1, 0.1, delay=0.3, smoothness=2, lipschitz=1), 3)
        0.07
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
    """Return the constants M and L_RK of `prediction_error_bound` for a linear plant.

    Under a constant command, z = [x; η; u] obeys ż = F·z, and one Runge-Kutta step multiplies z by R, the sum of
    (hF)^k/k! for k ≤ p. So M = radius·‖exp(hF) − R‖/h^(p+1) bounds the local error, and L_RK is the norm of (R − I)/h
    on [x; η].

    Args:
        order: the Runge-Kutta order p, from 1 to 4.
        step_size: the step size h, in seconds.
        env: an environment or its id. It needs a linear plant with measured states, and one delay for all channels.
        radius: the largest ‖z‖ for which M is to hold.
        **settings: changes to the environment's settings.

    Returns:
        The pair (M, L_RK), with L_RK in 1/s.

    Example:
        >>> from baselines import theory
        >>> [round(each, 1) for each in theory.prediction_constants(4, step_size=0.1)]
        [34.7, 4.0]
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
    """Return the feasible order and step size with the least `prediction_error_bound`.

    As in the paper, M and L_RK are taken to be the same at every order.

    Args:
        system_delay: the system delay Δs, in seconds.
        sample_period: the sample period T, in seconds. inf means that T is the computation delay.
        smoothness: M, as from `prediction_constants`. For a nonlinear plant you supply it.
        lipschitz: L_RK, in 1/s, from the same source.
        model_error: w, a bound on the model's error in the state's rate.
        **hardware: `model_time` (C_f), `overhead` (C_0) and `control_time` (C_η), in seconds, as in
            `delay_gym.ComputationModel`. By default they are the paper's.

    Returns:
        A `delay_gym.ComputationModel` with that `order` and `step_size`.

    Example:
        >>> from baselines import theory
        >>> best = theory.best_scheme(0.2, 0.1, smoothness=30, lipschitz=4)
        >>> best.order, round(best.step_size, 3)
        (4, 0.08)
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
