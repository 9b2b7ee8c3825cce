"""The paper's trade-off on HalfCheetah: a coarse model predicts badly, and a fine one takes long."""

from pathlib import Path
from typing import Any

import cheetah
import gymnasium
import numpy as np

from baselines import PredictivePolicy, evaluate
from baselines.reporting.figures import COLOURS, figure
from baselines.scoring.statistics import interval

_DELAY, _TIME_PER_STEP, _EPISODES = 0.05, 0.004, 12
# All that fill the task's step of 50 ms, from its own 10 ms on.
_STEP_SIZES = 0.05 / np.arange(5, 0, -1)
# (the label, the factor on the model's masses, the seconds per step)
_CURVES = (
    ("right model, time charged", 1, _TIME_PER_STEP),
    ("masses doubled, time free", 2, 0.0),
    ("masses doubled, time charged", 2, _TIME_PER_STEP),
)


def draw(picture: Path, weights: Path) -> None:
    """Draw the picture. The policy is trained once, and kept in the file `weights`."""
    if not weights.exists():
        weights.parent.mkdir(parents=True, exist_ok=True)
        np.savez(weights, **vars(cheetah.trained()))
    policy = cheetah.LinearPolicy(**np.load(weights))

    def played(player: object, delay: float = _DELAY) -> Any:
        return evaluate(player, cheetah.TASK, episodes=_EPISODES, system_delay=delay)

    with figure(picture, size=(7.5, 5.0)) as ((axes,),):
        for (label, heavier, seconds), colour in zip(_CURVES, COLOURS, strict=False):
            model: Any = gymnasium.make(cheetah.TASK).unwrapped
            model.model.body_mass[:] *= heavier
            model.model.body_inertia[:] *= heavier
            results = [played(PredictivePolicy(policy, model, each, time_per_step=seconds)) for each in _STEP_SIZES]
            mean, low, high = np.transpose([list(vars(interval(each.returns[None])).values()) for each in results])
            axes.plot(1000 * _STEP_SIZES, mean, "o-" if seconds else "o--", color=colour, label=label)
            axes.fill_between(1000 * _STEP_SIZES, low, high, color=colour, alpha=0.15, linewidth=0)
        for label, delay, line in (("without delay", 0.0, ":"), ("without prediction", _DELAY, "-.")):
            axes.axhline(played(policy, delay).returns.mean(), color="0.4", linestyle=line, label=label)
        paid = [1000 * each.prediction_delay for each in results]
        axes.set_xscale("log")
        axes.set_xticks((1000 * _STEP_SIZES).round(1))
        above = axes.secondary_xaxis("top")
        above.set_xticks(1000 * _STEP_SIZES, [f"{each:.3g}" for each in paid])
        above.set_xticks([], minor=True)
        above.set_xlabel(f"time charged, ms, at {1000 * _TIME_PER_STEP:g} ms for each step of the model")
        axes.set_xlabel("step_size, ms")
        axes.set_ylabel(f"return, with 95% interval over {_EPISODES} episodes")
        axes.set_title(f"HalfCheetah with a delay of {1000 * _DELAY:g} ms")
        axes.figure.legend(loc="outside lower center", ncols=2)
