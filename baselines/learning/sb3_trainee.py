"""Stable-Baselines3's own algorithms as trainees."""

import functools
import io
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from baselines.controllers.base import Actions
from baselines.learning.checkpoints import DATA_FILE, MODEL_FILE, STATISTICS_FILE
from baselines.learning.learners import base
from baselines.learning.learners.base import Hyperparameters, Trainee
from baselines.learning.networks import ACTIVATIONS
from baselines.learning.recipe import Recipe
from baselines.learning.vec_env import AdaptedVecEnv, NativeVecEnv
from baselines.scoring import seeds
from baselines.scoring.adapters import Features
from baselines.storage.files import read_record, write_record, write_whole

SHARED = {
    **base.SHARED,
    **base.REWARDED,
    "normalize_observations": False,
    "normalize_rewards": False,
    "residual": None,
    "residual_options": None,
    "residual_scale": 0.3,
}
OFF_POLICY = SHARED | {
    "timesteps": 80_000,
    "n_envs": 16,
    "activation": "relu",
    "learning_rate": 2e-3,
    "gamma": 0.95,
    "batch_size": 256,
    "buffer_size": 300_000,
    "learning_starts": 2000,
    "gradient_steps": 2,
    "tau": 0.02,
}
VARIANTS: dict[str, Hyperparameters] = {"history": {"history": 8}, "residual": {"history": 8, "residual": "auto"}}
_STATISTICS = ("obs_rms", "ret_rms")
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class _CentredReward(VecEnvWrapper):
    """Takes 1 off every reward, and off those that a terminated episode misses.

    The best policy stays the same, but the critic need not learn a large constant under a small signal.
    """

    def __init__(self, venv: VecEnv, gamma: float) -> None:
        super().__init__(venv)
        self._missed = gamma / (1 - gamma)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, ended, infos = self.venv.step_wait()
        reward = reward - 1
        for slot in np.flatnonzero(ended):
            reward[slot] -= 0 if infos[slot]["TimeLimit.truncated"] else self._missed
        return observation, reward, ended, infos


def trainee_of(algorithm: type[BaseAlgorithm]) -> Callable[[Recipe, bool], Trainee]:
    return functools.partial(Sb3Trainee, algorithm)


def _environment(recipe: Recipe) -> VecNormalize:
    chosen, settings = recipe.hyperparameters, recipe.settings_in(recipe.task)
    scale = recipe.cost_factor(settings)
    weights = {
        "error_weights": np.multiply(scale, settings.error_weights),
        "command_weight": scale * settings.command_weight,
    }
    native = NativeVecEnv(
        chosen["n_envs"], lean=True, max_episode_steps=chosen["episode_steps"], **(settings.given() | weights)
    )
    venv: VecEnv = VecMonitor(AdaptedVecEnv(native, recipe.adapter(settings)))
    if settings.reward == "bounded" and chosen["gamma"] < 1:
        venv = _CentredReward(venv, chosen["gamma"])
    return VecNormalize(
        venv, norm_obs=chosen["normalize_observations"], norm_reward=chosen["normalize_rewards"], gamma=chosen["gamma"]
    )


class Sb3Trainee:
    recurrent = False

    def __init__(self, algorithm: Any, recipe: Recipe, for_training: bool) -> None:
        self._recipe, chosen, self._normaliser = recipe, recipe.hyperparameters, _environment(recipe)
        arguments = {key: value for key, value in chosen.items() if key not in (*SHARED, "timesteps", "n_envs")}
        network = {"net_arch": chosen["net_arch"], "activation_fn": ACTIVATIONS[chosen["activation"]]}
        if "log_std_init" in arguments:
            network["log_std_init"] = arguments.pop("log_std_init")
        if "action_noise" in arguments:
            zeros = np.zeros(self._normaliser.action_space.shape or ())
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + arguments["action_noise"])
        if not for_training and "buffer_size" in arguments:
            arguments["buffer_size"] = 1
        # Seeding is global, so merely opening a run must not do it.
        seed = recipe.seed if for_training else None
        self.model = algorithm(
            "MlpPolicy", self._normaliser, policy_kwargs=network, seed=seed, device="cpu", **arguments
        )

    @property
    def timesteps(self) -> int:
        return self.model.num_timesteps

    def act(
        self, features: Features, memory: None, starting: ArrayLike | None, deterministic: bool
    ) -> tuple[Actions, None]:
        return self.model.predict(self._normaliser.normalize_obs(features), deterministic=deterministic)[0], None

    def train(self, stage: int, steps: int, report: Callable[[int], object], logger: object) -> None:
        model, chosen = self.model, self._recipe.hyperparameters
        total, rate, rollout = chosen["timesteps"], chosen["learning_rate"], model.n_envs * chosen.get("n_steps", 1)
        # The rate falls linearly, and would reach 0 one update after the last.
        model.lr_schedule = lambda _: rate * min(max(1 - (model.num_timesteps - rollout) / total, 0.0), 1.0)
        model.set_logger(logger)
        model.set_random_seed(self._recipe.stage_seed(stage))
        model.env.seed(seeds.training(self._recipe.seed) + stage * model.n_envs)
        model.set_env(model.env, force_reset=True)

        def go_on(*_: object) -> bool:
            report(model.num_timesteps)
            return True

        model.learn(steps, go_on, log_interval=1 if "n_steps" in chosen else 100, reset_num_timesteps=False)

    def save(self, folder: Path) -> dict[str, int]:
        archive, own = io.BytesIO(), vars(self._normaliser)
        # Without the schedule, which is our code, the file opens wherever Stable-Baselines3 is installed.
        self.model.save(archive, exclude=["lr_schedule"])
        write_whole(folder / MODEL_FILE, archive.getvalue())
        statistics = {name: vars(own[name]) for name in _STATISTICS if name in own}
        write_record(folder / STATISTICS_FILE, statistics | {"clip_obs": own["clip_obs"], "epsilon": own["epsilon"]})
        if (buffer := getattr(self.model, "replay_buffer", None)) is not None:
            archive = io.BytesIO()
            np.savez(archive, position=buffer.pos, **{name: getattr(buffer, name)[: buffer.size()] for name in _REPLAY})
            write_whole(folder / DATA_FILE, archive.getvalue())
        return {"updates": self.model._n_updates}

    def restore(self, folder: Path, counters: Mapping[str, int], for_training: bool) -> None:
        model, parameters = self.model, _read_tensors(folder / MODEL_FILE)
        variables = parameters.pop("pytorch_variables", None)
        model.set_parameters(parameters, device="cpu")
        for name, tensor in (variables or {}).items():
            if tensor is not None:
                getattr(model, name).data.copy_(tensor)
        if for_training and getattr(model, "replay_buffer", None) is not None:
            _restore_replay(folder / DATA_FILE, model.replay_buffer)
        kept = [name for name in _STATISTICS if name in vars(self._normaliser)]
        statistics = read_record(folder / STATISTICS_FILE, kept)
        for name in kept:
            vars(getattr(self._normaliser, name)).update(
                {key: np.array(value) for key, value in statistics[name].items()}
            )
        model.num_timesteps, model._n_updates = counters["timesteps"], counters["updates"]


def _read_tensors(path: Path) -> dict[str, Any]:
    """Stable-Baselines3's own reader unpickles them in some of the versions that we support."""
    with zipfile.ZipFile(path) as archive:
        return {
            name.removesuffix(".pth"): torch.load(io.BytesIO(archive.read(name)), "cpu", weights_only=True)
            for name in archive.namelist()
            if name.endswith(".pth")
        }


def _restore_replay(path: Path, buffer: ReplayBuffer) -> None:
    with np.load(path, allow_pickle=False) as stored:
        filled = len(stored["dones"])
        for name in _REPLAY:
            getattr(buffer, name)[:filled] = stored[name]
        buffer.pos, buffer.full = int(stored["position"]), filled == buffer.buffer_size
