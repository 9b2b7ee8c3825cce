"""Stable-Baselines3's own algorithms as trainees."""

import dataclasses
import inspect
import io
import math
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import torch
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecNormalize

from baselines.controllers import find_controller
from baselines.controllers.base import Actions
from baselines.controllers.law import Options
from baselines.learning.checkpoints import DATA_FILE, MODEL_FILE, STATISTICS_FILE, written
from baselines.learning.hyperparameters import BufferSize, Fraction, GradientSteps, RewardHyperparameters
from baselines.learning.networks import ACTIVATIONS
from baselines.learning.trainee import Trainee
from baselines.policies.adapters import Adapter, Features, Residual
from baselines.scoring.tuning import tune_for
from baselines.storage.files import read_record, write_record
from baselines.tasks import seeds
from baselines.tasks.plant_task import PlantTask
from delay_gym import Settings

VARIANTS: dict[str, Options] = {"history": {"history": 8}, "residual": {"history": 8, "residual": "auto"}}
OFF_POLICY: Any = {"n_envs": 16, "learning_rate": 2e-3, "batch_size": 256, "activation": "relu", "episode_steps": 50}
# What SAC and TD3 share in their papers and in RL Zoo.
GYM_OFF_POLICY: Any = {
    "n_envs": 1,
    "learning_rate": 1e-3,
    "anneal": False,
    "activation": "relu",
    "gamma": 0.99,
    "buffer_size": 1_000_000,
    "gradient_steps": 1,
    "tau": 0.005,
}
_STATISTICS = ("obs_rms", "ret_rms")
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


@dataclass(frozen=True, kw_only=True)
class Sb3Hyperparameters(RewardHyperparameters):
    """The hyperparameters of an algorithm of Stable-Baselines3.

    A subclass's fields go to the algorithm under their own names or, if it has no such argument, to its policy.
    """

    normalize_observations: bool = False  # by their running mean and variance
    normalize_rewards: bool = False  # by the running variance of the returns
    residual: str | None = None  # the controller that the agent corrects; "auto" is chosen for the plant
    residual_options: Options | None = None  # that controller's; None is tuned for the task
    residual_scale: float = 0.3  # the largest correction, in units of the action

    acts_in_any_box: ClassVar[bool] = True

    def for_task(self, task: PlantTask, tuned: bool) -> Self:
        residual = self.residual
        if residual == "auto":
            residual = "lqg" if task.plant.is_linear else "predictive"
        options = self.residual_options
        if tuned and residual is not None and options is None:
            options = tune_for(residual, task, {})
        return dataclasses.replace(super().for_task(task, tuned), residual=residual, residual_options=options)

    def scheme(self) -> Options | None:
        return (self.residual_options or {}) if self.residual and find_controller(self.residual).has_scheme else None

    def adapter(self, settings: Settings) -> Adapter:
        if self.residual is None:
            return super().adapter(settings)
        controller = find_controller(self.residual)(settings, self.residual_options or {})
        return Residual(settings, self.history, controller, self.residual_scale)


@dataclass(frozen=True, kw_only=True)
class OffPolicyHyperparameters(Sb3Hyperparameters):
    buffer_size: BufferSize = 300_000  # steps kept for replay
    learning_starts: Annotated[int, 0, 10**9] = 2000  # steps of random actions before the first update
    gradient_steps: GradientSteps = 2  # after each `train_freq` steps of the environments
    train_freq: GradientSteps = 1
    tau: Fraction = 0.02  # how far the targets move towards the networks in an update
    n_critics: Annotated[int, 1, 100] = 2  # the target takes the least of their values


class Sb3Trainee(Trainee):
    def __init__(self, algorithm: Any, *arguments: Any) -> None:
        self._algorithm = algorithm
        super().__init__(*arguments)

    def build(self, for_training: bool) -> None:
        chosen = self.chosen
        self._normaliser = VecNormalize(
            self.ground.vec_env(),
            norm_obs=chosen.normalize_observations,
            norm_reward=chosen.normalize_rewards,
            gamma=chosen.gamma,
        )
        arguments = {}
        network = {"net_arch": list(self.chosen.net_arch), "activation_fn": ACTIVATIONS[self.chosen.activation]}
        for name, value in self.chosen.to_dict().items():
            if name in inspect.signature(self._algorithm).parameters:
                arguments[name] = value
            elif name not in Sb3Hyperparameters.__dataclass_fields__:
                network[name] = value
        if "action_noise" in arguments:
            zeros = np.zeros(self._normaliser.action_space.shape or ())
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + arguments["action_noise"])
        if not for_training and "buffer_size" in arguments:
            arguments["buffer_size"] = 1
        # Seeding is global, so merely opening a run must not do it.
        arguments["seed"] = self.seed if for_training else None
        self.model = self._algorithm("MlpPolicy", self._normaliser, policy_kwargs=network, device="cpu", **arguments)

    def act(self, features: Features, memory: Any, starting: Any, deterministic: bool) -> tuple[Actions, Any]:
        return self.model.predict(self._normaliser.normalize_obs(features), deterministic=deterministic)[0], None

    def train(self, stage: int, steps: int, report: Callable[[int], object], logger: object) -> None:
        model = self.model
        total = self.chosen.timesteps if self.chosen.anneal else math.inf
        rate = self.chosen.learning_rate
        rollout = model.n_envs * getattr(self.chosen, "n_steps", 1)
        # The rate falls linearly, and would reach 0 one update after the last.
        model.lr_schedule = lambda _: rate * min(max(1 - (model.num_timesteps - rollout) / total, 0.0), 1.0)
        model.set_logger(logger)
        model.set_random_seed(self.stage_seed(stage))
        model.env.seed(seeds.training(self.seed) + stage * model.n_envs)
        model.set_env(model.env, force_reset=True)

        def go_on(*_: object) -> bool:
            report(model.num_timesteps)
            return True

        model.learn(steps, go_on, log_interval=1 if hasattr(self.chosen, "n_steps") else 100, reset_num_timesteps=False)
        self.timesteps = model.num_timesteps

    def save(self, folder: Path) -> dict[str, int]:
        with written(folder / MODEL_FILE) as file:
            # Without the schedule, which is our code, the file opens wherever Stable-Baselines3 is installed.
            self.model.save(file, exclude=["lr_schedule"])
        own = vars(self._normaliser)
        statistics = {name: vars(own[name]) for name in _STATISTICS if name in own}
        write_record(folder / STATISTICS_FILE, statistics | {"clip_obs": own["clip_obs"], "epsilon": own["epsilon"]})
        if (buffer := getattr(self.model, "replay_buffer", None)) is not None:
            filled = {name: getattr(buffer, name)[: buffer.size()] for name in _REPLAY}
            with written(folder / DATA_FILE) as file:
                np.savez(file, position=buffer.pos, **filled)
        return {"updates": self.model._n_updates}

    def restore(self, folder: Path, counters: Mapping[str, int], for_training: bool) -> None:
        parameters = _read_tensors(folder / MODEL_FILE)
        variables = parameters.pop("pytorch_variables", None)
        self.model.set_parameters(parameters, device="cpu")
        for name, tensor in (variables or {}).items():
            if tensor is not None:
                getattr(self.model, name).data.copy_(tensor)
        if for_training and (buffer := getattr(self.model, "replay_buffer", None)) is not None:
            with np.load(folder / DATA_FILE, allow_pickle=False) as stored:
                filled = len(stored["dones"])
                for name in _REPLAY:
                    getattr(buffer, name)[:filled] = stored[name]
                buffer.pos = int(stored["position"])
                buffer.full = filled == buffer.buffer_size
        kept = [name for name in _STATISTICS if name in vars(self._normaliser)]
        statistics = read_record(folder / STATISTICS_FILE, kept)
        for name in kept:
            for key, value in statistics[name].items():
                setattr(getattr(self._normaliser, name), key, np.array(value))
        self.timesteps = self.model.num_timesteps = counters["timesteps"]
        self.model._n_updates = counters["updates"]


def _read_tensors(path: Path) -> dict[str, Any]:
    """Read a zip's tensors safely.

    Stable-Baselines3's own reader unpickles them in some of the versions that we support.
    """
    with zipfile.ZipFile(path) as archive:
        return {
            name.removesuffix(".pth"): torch.load(io.BytesIO(archive.read(name)), "cpu", weights_only=True)
            for name in archive.namelist()
            if name.endswith(".pth")
        }
