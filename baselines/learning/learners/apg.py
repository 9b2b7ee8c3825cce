"""Analytic policy gradients: backpropagation of the cost through the simulation.

It plays a batch of episodes, and follows the slope of their log costs back through the plant, the link and its network.

- A GRU of 64 units gives gains, and the action is those gains times its inputs. The inputs are the error, a steep tanh
  of the error, the reference, and the latest changes of the readings and actions (`changes`, usually eight or more).
- It reads nothing else of the observation, except the parameters that `reveal=True` shows. So the observation's mode
  makes no difference to it, except that `apg-measured` can also be scored under another delay.
- It starts from the command that holds the reference's usual level in the nominal model. A command at its limit has no
  gradient, so a poor start could leave it there.
- Episodes last 25 periods on average at first and then 60, or longer under a long delay (`varied_lengths`). They have
  their full length in the last fifth of the training (`short_share`), and throughout if the reference has events, such
  as a step. Without events, a plant with `angles` keeps to short ones.
- The optimiser is SOAP. Its rate rises over the first fifth of the training (`warm_up`), and then falls. It is lower
  under a long delay, unless the plant settles without feedback (`slower_under_delay`). The gradient by each command is
  clipped (`gradient_limit`), and so are spikes in the total gradient.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from baselines.controllers.base import Actions
from baselines.learning.gain_network import GainNetwork, Unrolled
from baselines.learning.gradients.adjoint import Adjoint
from baselines.learning.gradients.tape import Recorder
from baselines.learning.hyperparameters import Fraction, Hyperparameters, Widths, is_stationary, layers_operations
from baselines.learning.own_trainee import OwnTrainee
from baselines.learning.trainee import Learner
from baselines.policies.adapters import Adapter, Features
from baselines.tasks import seeds
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import observation_layout
from delay_gym.settings.scales import settles_alone
from delay_gym.values import Array

_MOST_CHANGES = 64
# Episodes are cut to so many periods, unless the delay needs more: for the first share of the training, and later.
_FIRST_SHARE, _FIRST_PERIODS, _LATER_PERIODS = 0.15, 25, 60
# Up to so many commands in flight, every plant bears the whole learning rate.
_SHORT_DELAY = 6
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_SPIKE = 1.5
_UNUSED_BATCH = 64


@dataclass(frozen=True, kw_only=True)
class ApgHyperparameters(Hyperparameters):
    """The hyperparameters of `apg`, whose optimiser is SOAP."""

    net_arch: Widths = ()  # between the GRU and the gains
    memory_size: Annotated[int, 1, 4096] = 64  # the GRU's units
    gradient_limit: float = 3.0  # on the slope of an episode's log cost by one command, in usual commands
    short_share: Fraction = 0.5  # of the training that plays short episodes, if those show all that long ones do
    varied_lengths: bool = False  # whether the short episodes' lengths differ from batch to batch
    warm_up: Fraction = 0.0  # the share of the training over which the learning rate rises from 0
    slower_under_delay: bool = False  # whether the learning rate is multiplied by `rate_share`

    def __post_init__(self) -> None:
        if self.history:
            raise values.refuse("history", self.history, "0 for apg, which has `changes` and a GRU")
        if self.batch_size != _UNUSED_BATCH:
            raise values.refuse("batch_size", self.batch_size, "left out for apg, whose batch is `n_envs` episodes")

    def for_task(self, task: PlantTask, tuned: bool) -> Self:
        settings = task.settings()
        # The actions that may not show in the readings yet, and some that do.
        in_flight = math.ceil(settings.nominal_model.commands_shown / settings.every)
        changes = self.changes or min(max(in_flight + 2, 8 // settings.every), _MOST_CHANGES)
        longest = settings.decisions
        if settings.plant.angles and is_stationary(settings) and not self.varied_lengths:
            longest = min(longest, _cut(settings, _LATER_PERIODS))
        return dataclasses.replace(self, episode_steps=self.episode_steps or longest, changes=changes)

    @property
    def width(self) -> int:
        return max(super().width, self.memory_size)

    def at_width(self, width: int) -> dict[str, object]:
        return super().at_width(width) | {"memory_size": width}

    def features_read(self, settings: Settings) -> NDArray[np.intp]:
        layout, adapter = observation_layout(settings), self.adapter(settings)
        parts = [
            layout[name]
            for name in ("error", "reference", "reference_ahead", "parameters", "preview")
            if name in layout
        ]
        actions = np.repeat(_played_entries(settings), settings.plant.inputs)
        of_a_step = np.r_[np.ones(layout["error"].stop, bool), actions]
        past = np.arange(adapter.observation_size, adapter.size)[np.tile(of_a_step, self.changes)]
        return np.r_[(*parts, past)]

    def network_inputs(self, settings: Settings) -> int:
        """Return the size of φ, the inputs that the gains multiply."""
        return len(self.features_read(settings)) + observation_layout(settings)["error"].stop + 1

    def operations(self, features: int, inputs: int) -> int:
        gains = inputs * features
        memory = 3 * self.memory_size * (features + self.memory_size)
        return memory + layers_operations([self.memory_size, *self.net_arch, gains]) + gains


def _played_entries(settings: Settings) -> NDArray[np.bool_]:
    """Return which entries of a chunk a nominal link plays.

    Fed back, the others would be a memory that no cost keeps stable.
    """
    nominal = settings.nominal_model
    if settings.chunk is None:
        return np.ones(1, bool)
    length = settings.chunk.length
    ages = [age for held, _ in nominal.schedule.period_plan() for age in held]
    return np.isin(np.arange(length), [length - 1 - age % length for age in ages])


def _cut(settings: Settings, periods: float) -> int:
    """Return the decisions of an episode of so many periods, or more under a long delay."""
    return math.ceil(max(1.0, settings.nominal_model.commands_shown / 8) * periods / settings.every)


def rate_share(settings: Settings) -> float:
    """Return the share of the learning rate that the task's delay bears.

    If a plant needs feedback to settle, a long delay leaves only a narrow band of stable gains. One step too large ends
    in a swing between the limits, from which the gradient does not lead back. The power is measured, not derived.
    """
    nominal = settings.nominal_model
    if nominal.commands_shown <= _SHORT_DELAY or settles_alone(nominal, settings.duration):
        return 1.0
    return float((_SHORT_DELAY / nominal.commands_shown) ** 1.5)


def usual_action(settings: Settings) -> float:
    """Return the size of action that the task needs, which sets the scale of the network's output.

    A limit far beyond the commands that the task needs must not make the first steps of learning violent.
    """
    nominal = settings.nominal_model
    try:
        needed = nominal.input_scale * (nominal.spectrum.amplitude or 1.0) / nominal.gain
    except (InputError, np.linalg.LinAlgError):
        return 0.2
    # To swing round takes all that the actuator has.
    most = 1.0 if settings.plant.angles else 0.2
    return float(np.clip(needed / nominal.reach.max(), 0.01 if nominal.by_outputs else 0.2, most))


def resting_action(settings: Settings) -> Array:
    """Return the action that holds the reference's usual level in the nominal model.

    From far off, learning may end stuck at a limit.
    """
    nominal = settings.nominal_model
    try:
        command = nominal.tracking.resting_input[:, None] / nominal.gain
    except (InputError, np.linalg.LinAlgError):
        command = nominal.trim
    return np.broadcast_to(nominal.action(command)[:, 0], settings.action_shape)


class Episodes:
    """A batch behind the adapter `Changes`, forwards and then backwards. The loss is the sum of the log costs.

    It calls the `Recorder` and the `Adjoint` as `DifferentiableEnv` does, but charges all costs at once and skips the
    parts of the observation that the network does not read, which is quicker.
    """

    def __init__(self, settings: Settings, adapter: Adapter, count: int, gradient_limit: float) -> None:
        self._recorder = Recorder(settings, count)
        self._settings = settings
        self._adapter = adapter
        self._shape = count, *settings.action_shape
        self._sensors = settings.plant.sensors(settings.sensor)
        self._period = settings.every * settings.period
        self._limit = gradient_limit

    def descend(self, network: GainNetwork, episodes: range, decisions: int) -> Array:
        """Set the network's gradient to the loss's, and return the costs."""
        features = self.reset(episodes)
        unrolled = Unrolled(network, len(episodes))
        for _ in range(decisions):
            features = self.step(unrolled.forward(features))
        self._adjoint = Adjoint(self._recorder.tape, range(decisions), strict=False)
        played = self._adjoint.played
        # A terminated episode is charged its last cost for each period left. The forfeit would have no slope.
        left = np.arange(len(played.cost))[::-1, None]
        charges = played.alive * (1.0 + played.terminated * left) * self._settings.period
        costs: Array = (charges * np.where(played.alive, played.cost, 0.0)).sum(axis=0)
        self._adjoint.charge(0, 1 / (costs + 1e-300) * charges)
        self._by_past = np.zeros((len(episodes), self._adapter.size - self._adapter.observation_size))
        self._by_earlier_readings = np.zeros((len(episodes), self._sensors))
        by_features = np.zeros_like(features)
        for _ in range(decisions):
            by_features = unrolled.back(self.back(by_features))
        return costs

    def reset(self, episodes: range) -> Features:
        self._free: list[Any] = []
        self._recorder.reset(episodes)
        features, self._memory = self._adapter.observe(self._recorder.simulator.observation, None, None)
        return features

    def step(self, action: Actions) -> Features:
        clipped = np.clip(action, -1, 1)
        self._free.append(clipped == action)
        sent, memory = self._adapter.act(clipped.reshape(self._shape), self._memory)
        list(self._recorder.play(sent))
        features, self._memory = self._adapter.observe(self._recorder.simulator.observation, memory, None)
        return features

    def back(self, by_features: Features) -> Actions:
        """Return the gradient by a decision's action, given that by the features after it.

        The adapter's past is a shift register, whose newest entry is the readings' change and the action.
        """
        free = self._free.pop()
        width = self._sensors + free.shape[1]
        by_past = self._by_past + by_features[:, self._adapter.observation_size :]
        self._by_past[:, :-width] = by_past[:, width:]
        by_change = by_past[:, : self._sensors] / self._period
        by_readings = by_features[:, : self._sensors] + by_change + self._by_earlier_readings
        self._by_earlier_readings = -by_change
        decision = len(self._free)
        self._adjoint.read(self._adjoint.periods_of(decision)[-1], by_readings.T)
        by_action = (self._adjoint.back(decision) * self._settings.true_model.reach).reshape(-1, len(free)).T
        by_action += by_past[:, self._sensors : width]
        # In an unstable loop the gradient grows with each step back, and one such episode would drown the batch.
        return (np.clip(by_action, -self._limit, self._limit) * free).astype(np.float32)


class Apg(OwnTrainee):
    recurrent = True

    def build(self, for_training: bool) -> None:
        settings, chosen = self.settings, self.chosen
        used, sensors = chosen.features_read(settings), observation_layout(settings)["error"].stop
        widths = [chosen.memory_size, *chosen.net_arch]
        self.model = GainNetwork(used, sensors, widths, chosen.activation, self.inputs, usual_action(settings))
        self.parts = {"network": self.model}
        if for_training:
            from pytorch_optimizer import SOAP

            self.model.start_from(resting_action(self.settings))
            self.parts["optimiser"] = SOAP(self.model.parameters(), weight_decay=0.0, max_precondition_dim=512)
            limit = self.chosen.gradient_limit / self.model.unit
            self._batch = Episodes(self.settings, self.adapter, self.chosen.n_envs, limit)
            self._rate_share = rate_share(settings) if chosen.slower_under_delay else 1.0

    def act(self, features: Features, memory: Any, starting: Any, deterministic: bool) -> tuple[Actions, Any]:
        if memory is None:
            memory = np.zeros((len(features), self.chosen.memory_size), np.float32)
        elif starting is not None:
            memory = memory * ~np.reshape(starting, (-1, 1)).astype(bool)
        with torch.no_grad():
            action, after = self.model(torch.tensor(features, dtype=torch.float32), torch.tensor(memory))
        return action.clamp(-1, 1).numpy().reshape(-1, *self.settings.action_shape), after.numpy()

    def learn_round(self, log: Callable[[str, float], object]) -> None:
        first = seeds.training(self.seed) + self._episodes
        episodes = range(first, first + self.chosen.n_envs)
        if not self._episodes:
            self._fit_scales(episodes)
        share = self.timesteps / self.chosen.timesteps
        decisions = self._decisions(share, self._stretch())
        costs = self._batch.descend(self.model, episodes, decisions)
        usual = self.data.get("usual_norm", torch.tensor(math.inf))
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), _SPIKE * float(usual))
        if 0 < norm < math.inf:
            self.data = {"usual_norm": usual.lerp(norm.clamp(max=2 * _SPIKE * usual), 0.1) if self.data else norm}
            warmth = min(share / self.chosen.warm_up, 1.0) if self.chosen.warm_up else 1.0
            self.parts["optimiser"].param_groups[0]["lr"] = warmth * self._rate * self._rate_share
            self.parts["optimiser"].step()
        self._episodes += len(episodes)
        self.timesteps += decisions * len(episodes)
        log("train/cost", float(costs.mean()))

    def _stretch(self) -> float:
        """Return the factor on the length of this batch's short episodes, whose mean is 1.

        If all ended at one time, the GRU would learn to count to it, and let the plant go just before. So from a third
        of the mean on, an episode is equally likely to end at any step.
        """
        if not self.chosen.varied_lengths:
            return 1.0
        # Multiples of the golden ratio cover 0 to 1 evenly, and a resumed run repeats them.
        quantile = self._episodes // self.chosen.n_envs * _GOLDEN_RATIO % 1
        return (1 - 2 * math.log(1 - quantile)) / 3

    def _decisions(self, share: float, stretch: float = 1.0) -> int:
        """Return the length of an episode, in decisions, after this share of the training.

        Short episodes give many steps of learning at first. Only whole ones show what a slow drift costs.
        """
        settings = self.settings
        whole = min(self.chosen.episode_steps, settings.decisions)
        # A plant that goes round is chaotic, and the gradient over a long episode is noise.
        short_share = 1.0 if settings.plant.angles and self.chosen.varied_lengths else self.chosen.short_share
        curriculum = (_FIRST_SHARE, _FIRST_PERIODS), (short_share, _LATER_PERIODS)
        cuts = [_cut(settings, stretch * periods) for until, periods in curriculum if share < until]
        return min([whole, *cuts]) if is_stationary(settings) else whole

    def _fit_scales(self, episodes: range) -> None:
        """Fit the input's scales to the start of episodes under small random actions."""
        rows = [self._batch.reset(episodes)]
        steps = self._decisions(0.0)
        for _ in range(steps // 2 if is_stationary(self.settings) else steps - 1):
            actions = self.model.unit * torch.randn(len(episodes), math.prod(self.settings.action_shape))
            rows.append(self._batch.step(actions.numpy()))
        self.model.scaled.fit(np.concatenate(rows)[:, self.model.used], centred=False)


_EARLIER = ApgHyperparameters(timesteps=16_000_000, n_envs=128, learning_rate=3e-3, batch_size=_UNUSED_BATCH)
# Without the warm-up, the first steps at this rate wreck the training on `column` and on the quadrotor.
_PRESET = dataclasses.replace(
    _EARLIER,
    timesteps=8_000_000,
    gradient_limit=0.3,
    short_share=0.8,
    varied_lengths=True,
    warm_up=0.2,
    slower_under_delay=True,
    learning_rate=1e-2,
)
LEARNER = Learner(
    _PRESET,
    Apg,
    variants={"history": {"changes": 16}},
    earlier_presets={2: _EARLIER},
    first_look=2_000_000,
    uses=("true states", "gradients"),
)
