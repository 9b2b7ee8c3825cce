"""The fixed loops that stand for settings with ranges: the middle, the corners, points between, and episodes' draws."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from delay_gym import Settings
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import low_high

_MOST_CORNERS = 64
_MOST_DRAWS = 100
# Around a resonance, stability comes and goes along a range.
_BETWEEN = np.linspace(0, 1, 16)[1:-1]


def has_ranges(settings: Settings) -> bool:
    return settings.draws_the_body or any(isinstance(each, tuple) for each in settings.system_delays)


def fixed_cases(settings: Settings, seeds: Sequence[int] = (), thorough: bool = True) -> Iterator[Settings]:
    """Yield settings without ranges: the middle, the corners, points between, and the first episodes' draws.

    Only their true plant and link have a meaning. The points between are left out unless it is `thorough`.
    """
    if not has_ranges(settings):
        yield settings
        return
    # One value may serve all inputs.
    delays = (
        settings.system_delays if isinstance(settings.given().get("system_delay"), dict) else settings.system_delays[:1]
    )
    rates = settings.rates if isinstance(settings.given().get("actuator_rate"), dict) else settings.rates[:1]
    ends = [low_high(each) for each in (*delays, *rates, settings.gain, *settings.parameters.values())]
    corners = list(itertools.product(*map(dict.fromkeys, ends)))
    generator = np.random.default_rng(0)
    if len(corners) > _MOST_CORNERS:
        corners = [corners[each] for each in generator.choice(len(corners), _MOST_CORNERS, replace=False)]
    low, high = np.transpose(ends)
    # A Latin hypercube, so that each range is covered evenly.
    shares = generator.permuted(np.tile(_BETWEEN, (len(ends), 1)), axis=1).T
    between = (low * (1 - shares) + high * shares).clip(low, high).tolist() if thorough else []
    drawn = []
    if seeds := seeds[:_MOST_DRAWS]:
        simulator = Simulator(settings, len(seeds))
        simulator.reset(seeds)
        now = simulator.now
        # Delays of single inputs are not told apart from dead times there, so they are drawn anew.
        own = (
            [generator.uniform(*each, len(seeds)) for each in ends[: len(delays)]] if delays[1:] else [now.system_delay]
        )
        parameters = [now.parameters[list(settings.plant.parameters).index(name)] for name in settings.parameters]
        rows = np.vstack([*own, *now.rate[: len(rates)], now.gain, *parameters])
        drawn = np.clip(rows.T, low, high).tolist()
    paid = {"computation_delay": settings.computation_time, "sample_period": settings.period}
    for case in ((low / 2 + high / 2).tolist(), *corners, *between, *drawn):
        numbers = iter(case)
        fixed = {
            "system_delay": _for_inputs([next(numbers) for _ in delays]),
            "actuator_rate": _for_inputs([next(numbers) for _ in rates]),
            "gain": next(numbers),
            "parameters": dict(zip(settings.parameters, numbers, strict=True)),
        }
        yield Settings(**settings.given() | paid | fixed)


def _for_inputs(numbers: list[float]) -> Any:
    return {"per_input": numbers} if numbers[1:] else numbers[0]
