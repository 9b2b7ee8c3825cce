"""The environment as a function that torch's autograd follows."""

import numbers
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from baselines import learning
from baselines.learning.gradients.outputs import Pullback, charged, refuse_without_derivative
from baselines.learning.gradients.tape import Recorder, Tape
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask
from delay_gym import InputError, Settings, limits, values
from delay_gym.settings.layout import observation_layout, spaces
from delay_gym.values import Array

learning.require()

import torch  # noqa: E402


class DifferentiableEnv:
    """A batch of environments whose observations and costs are torch tensors that autograd follows to the actions.

    It works on every plant and link, and needs the `train` extra. The derivatives are those of the true plant, so a
    learner that uses them is privileged.

    The plant's state and the commands in flight link each step to the earlier ones, like the memory of an RNN. You can
    call `backward` at any step, on any function of the observations and costs, and also after a `reset`. A second pass
    through the same steps needs `retain_graph=True`. `reset`, `detach` and a step under `torch.no_grad()` cut the
    graph. Keep `step` out of `torch.utils.checkpoint`, which would call it twice and move the simulator twice.

    An episode's draws, such as its delays, losses and noise, are held fixed. The slopes of a period are differences of
    the plant's own flow, with a nudge of 1e-6. So a kink in the dynamics, such as a clip, costs accuracy: on a cart
    with kinks, the gradient was off by up to 0.7%. Where there is no derivative, this happens:

    =====================================  ===========================================================================
    Where                                  What happens
    =====================================  ===========================================================================
    an action beyond ±1                    It is clipped, and its gradient is 0. End the policy in a `tanh`.
    passing `max_error`                    The gradient does not see the jump in cost, and the forfeit is a constant.
                                           With `max_error=None`, every step has a slope.
    a jump, such as dry friction           `backward` warns if another nudge gives other slopes in more than 0.1% of a
                                           stretch of periods. Train on a smooth version, such as `tanh(v / 0.01)`.
    an `output` that changes in steps      Its reading has a gradient of 0, with a warning.
    dynamics that round their input        The gradient can be 0, with no warning.
    a command held back by `rate_limit`    Its gradient goes to the command before it.
    a command within a `deadband`          Only its cost has a gradient.
    `measurement_resolution`               The gradient passes as if there were no rounding.
    =====================================  ===========================================================================

    These are refused: second derivatives, `observation="predicted"`, a random `measurement_delay`, and a chunk's
    `blend` under a `rate_limit` on a random link.

    Args:
        env_id: the id of one of our environments, or such an environment.
        num_envs: the number of episodes that are played together.
        **settings: what `gym.make` takes, such as `system_delay=0.3` in seconds, or `scenario="wireless"`.

    Methods:
        reset(seed=None): Start an episode in every environment, and return the observations. Environment i is seeded
            `seed + i`, or `seed[i]`. Without a seed, each goes on to its next episode. Observations have the vector
            environment's float32 values, in torch's default dtype.
        step(action): Play a row of `action` in each environment, and return `(observation, cost, done)`. `action` is
            a tensor of any float dtype, or an array. `cost` is in float64, summed over the periods of a chunk, and
            includes the forfeit for the steps that a terminated episode misses. Its sum times `settings.period` is the
            cost that `evaluate` reports, except that `evaluate` raises a terminated episode's cost above its optimum.
            Nothing resets by itself: an episode that is `done` repeats its last observation at no cost, and a step
            after the `duration` raises an error.
        detach(): Cut the graph, for truncated backpropagation, and return the latest observations.

    Attributes:
        num_envs: the number of episodes that are played together.
        settings: the environment's `Settings`.
        observation_layout: a dict from the name of each part of an observation to its slice.
        single_observation_space: the space of one environment's observation.
        single_action_space: the space of one environment's action.

    Example:
        >>> import torch
        >>> import baselines
        >>> env = baselines.DifferentiableEnv("DelayedDoubleIntegrator-v0", 64, system_delay=0.3)
        >>> gains = torch.tensor([[-0.2], [-0.3]], requires_grad=True)
        >>> observation, loss = env.reset(seed=0), 0.0
        >>> for _ in range(50):
        ...     observation, cost, done = env.step(observation[:, env.observation_layout["error"]] @ gains)
        ...     loss = loss + cost.mean()
        >>> loss.backward()
        >>> gains.grad.shape
        torch.Size([2, 1])
    """

    def __init__(self, env_id: Any = DEFAULT_ENV, num_envs: int = 1, **settings: Any) -> None:
        checked = Settings(**PlantTask(env_id, settings).given)
        refuse_without_derivative(checked)
        self._recorder = Recorder(checked, num_envs)
        self.num_envs = self._recorder.simulator.num_envs
        self.observation_layout = observation_layout(checked)
        self.single_observation_space, self.single_action_space = spaces(checked)
        self._started = False
        self._link: torch.Tensor | None = None
        for caution in checked.cautions():
            warnings.warn(caution, stacklevel=2)
        if checked.true_model.sensors.cautions():
            warnings.warn(
                "an output of the plant changes in steps, so no gradient passes through its reading: train with a "
                "smooth output",
                stacklevel=2,
            )

    @property
    def settings(self) -> Settings:
        return self._recorder.simulator.settings

    def reset(self, *, seed: int | Sequence[int] | None = None) -> torch.Tensor:
        """Start an episode in every environment, and return the observations, in torch's default dtype.

        Args:
            seed: environment i is seeded `seed + i`, or `seed[i]`. Without one, each goes on to its next episode.
        """
        seeds: Any = secrets.randbits(63) if seed is None and not self._started else seed
        if isinstance(seeds, numbers.Integral):
            seeds = range(int(seeds), int(seeds) + self.num_envs)
        elif seeds is not None and (not values.is_sequence(seeds) or len(seeds) != self.num_envs or None in seeds):
            raise values.refuse("seed", seed, f"a whole number or a list of {self.num_envs}")
        self._recorder.reset(seeds)
        self._started = True
        self._observation = self._recorder.simulator.observation.copy()
        return self.detach()

    def step(self, action: torch.Tensor | ArrayLike) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Play one action in each environment, and return `(observation, cost, done)`.

        `cost` is the step's c in float64, with the charge for the steps that a terminated episode misses, as `evaluate`
        sums them: times `settings.period`, they add up to the episode's cost. Nothing resets by itself. An episode that
        is `done` repeats its last observation at no cost, until the `duration` is over.

        Args:
            action: a row for each environment, of any float dtype. Values beyond ±1 are clipped.
        """
        self._require_start()
        tape = self._recorder.tape
        if len(tape.periods) == self.settings.steps:
            raise ResetNeeded("the episodes have ended: call reset() before step()")
        if self._link is None:
            self._chain = _Chain(tape, len(tape.actions))
        if isinstance(action, torch.Tensor) and action.is_floating_point():
            action = action.to("cpu", torch.float64)
        cost, slopes = self._play(action.detach().numpy() if isinstance(action, torch.Tensor) else action)
        observation, costs, link = _Step.apply(action, self._link, self._chain, self._observation, cost, slopes)
        self._link = link if link.requires_grad else None
        return observation, costs, torch.from_numpy(~self._recorder.alive | (len(tape.periods) == self.settings.steps))

    def detach(self) -> torch.Tensor:
        """Cut the graph here, for truncated backpropagation, and return the latest observations without a history."""
        self._require_start()
        self._link = None
        return _tensor(self._observation)

    def _require_start(self) -> None:
        if not self._started:
            raise ResetNeeded("call reset() first")

    def _play(self, action: ArrayLike) -> tuple[Array, Array]:
        """Update the observation, and return the decision's cost with its slopes by each period's."""
        recorder = self._recorder
        charges = []
        for period in recorder.play(action):
            charges.append(charged(self.settings, period, len(recorder.tape.periods)))
            np.copyto(self._observation, recorder.simulator.observation, where=period.alive[:, None])
        costs, slopes = zip(*charges, strict=True)
        return np.sum(costs, axis=0), np.array(slopes)


def _tensor(observation: np.ndarray) -> torch.Tensor:
    return torch.tensor(observation, dtype=torch.get_default_dtype())


@dataclass
class _Chain:
    """The steps that are linked in one graph, from the decision `first` on."""

    tape: Tape
    first: int
    pullback: Pullback | None = None  # of the backward pass that is under way


class _Step(torch.autograd.Function):
    """A step that has been played, as a node of the graph.

    Each node hands an empty `link` to the next. So autograd visits them last first, and leaves none out, and a node
    whose link has no gradient is the first of a backward pass.
    """

    @staticmethod
    def forward(
        context: Any, action: Any, link: Any, chain: _Chain, observation: np.ndarray, cost: Array, slopes: Array
    ) -> tuple[torch.Tensor, ...]:
        context.chain, context.decision, context.slopes = chain, len(chain.tape.actions) - 1, slopes
        context.unclipped = np.abs(observation) < np.float32(limits.MAGNITUDE)
        context.set_materialize_grads(False)
        # Saved only to learn whether a backward pass has freed the graph.
        context.save_for_backward(torch.empty(0))
        return _tensor(observation), torch.from_numpy(cost), torch.empty(0)

    @staticmethod
    def backward(context: Any, *gradients: Any) -> tuple[torch.Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise values.refuse("create_graph", True, "False, since DifferentiableEnv has no second derivatives")
        try:
            (by_earlier_link,) = context.saved_tensors
        except RuntimeError as error:
            raise InputError(
                "this backward pass reaches steps whose graph an earlier one has freed. To truncate, call "
                "`observation = env.detach()` after each pass: detaching the observation alone leaves the plant's "
                "state in the graph. To go through the same steps again, give the earlier pass retain_graph=True"
            ) from error
        by_observation, by_cost, by_link = gradients
        chain, decision = context.chain, context.decision
        if by_link is None:
            chain.pullback = Pullback(chain.tape, range(chain.first, decision + 1))
        by_observation, by_cost = (0.0 if each is None else each.double().numpy() for each in (by_observation, by_cost))
        by_action = chain.pullback.back(decision, (by_observation * context.unclipped).T, by_cost * context.slopes)
        by_action = np.moveaxis(by_action, -1, 0).reshape(-1, *chain.tape.settings.action_shape)
        results = torch.from_numpy(by_action), by_earlier_link, None, None, None, None
        return tuple(each if needed else None for each, needed in zip(results, context.needs_input_grad, strict=True))
