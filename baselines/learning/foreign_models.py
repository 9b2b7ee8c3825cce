"""Models that were trained elsewhere: the zips of Stable-Baselines3, sb3-contrib and SBX, and RL Zoo's folders.

Their libraries unpickle them, so they must be trusted.
"""

import importlib
import json
import pickle
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from baselines.learning.checkpoints import STATISTICS_FILE
from baselines.policies.inspection import HoldsPolicy, Profile
from baselines.tasks.environments import is_passive, stack_of
from baselines.tasks.gym_source import is_gym_env
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, Settings
from delay_gym.env import DelayEnv
from delay_gym.text_files import read_text

_PACKAGES = {"stable_baselines3": "stable-baselines3", "sb3_contrib": "sb3-contrib", "sbx": "sbx-rl"}
# By the module of the policy's class. A2C's, TRPO's and DDPG's policies are PPO's and TD3's.
_ALGORITHMS = {"common": "PPO", "recurrent": "RecurrentPPO", "crossq": "CrossQ", "maskable": "MaskablePPO"}


@dataclass(eq=False)
class ForeignAgent(HoldsPolicy):
    """`model` with what it was trained behind. `settings` are those of its training, if they are known."""

    model: Any
    _normaliser: VecNormalize | None
    settings: Settings | None = None
    _env: object = None

    def __post_init__(self) -> None:
        self.observation_space = self.model.observation_space
        self.action_space = self.model.action_space
        self.num_timesteps = self.model.num_timesteps

    def get_env(self) -> object:
        return self._env

    def profile(self) -> Profile:
        layers = [] if self._normaliser is None or is_passive(self._normaliser) else [self._normaliser]
        if self._env is None:
            return Profile(self.model, layers, detached_model=self.model if self._normaliser is None else None)
        home = stack_of(self._env)
        return Profile(self.model, layers + home.layers, True, home, under_wrappers=self.settings)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """Act on the plain environment's observations, unless it had other wrappers than a `VecNormalize`."""
        seen = observation if self._normaliser is None else self._normaliser.normalize_obs(observation)
        return self.model.predict(seen, state, episode_start, deterministic)


def zoo_config(folder: Path) -> Path | None:
    """Return the folder in which RL Zoo keeps a run's arguments and statistics."""
    parents = (path.parent for path in sorted(folder.glob("*/config.yml")))
    return next((parent for parent in parents if (parent / "args.yml").exists()), None)


def load(path: Path, statistics: Path | None) -> ForeignAgent:
    if path.is_file() and (path.parent / STATISTICS_FILE).exists():
        raise InputError(f"{path} belongs to a run and needs that run's statistics: name the run's folder instead")
    config = zoo_config(path if path.is_dir() else path.parent)
    # The Zoo's zips are the final model, the best one and the checkpoints.
    if config and (path.is_dir() or path.stem in (config.name, "best_model") or path.stem.startswith("rl_model_")):
        return _load_zoo(config, path, statistics)
    if not path.is_file():
        raise InputError(f"{path} is not a model's zip or an RL Zoo folder, so it takes no statistics")
    model = _load_zip(path)
    return ForeignAgent(model, _load_statistics(statistics, model.observation_space.shape) if statistics else None)


def _load_zip(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        package, family, *_ = f"{data['policy_class']['__module__']}.".replace("contrib.common", "contrib").split(".")
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        advice = "Load a torch network in a module of your own, and name it as module:object"
        told = f". {advice}" if path.suffix in (".pt", ".pth") else f": {error!r}"
        raise InputError(f"{path} is not a model of Stable-Baselines3, sb3-contrib or SBX{told}") from error
    if package not in _PACKAGES:
        # A policy class of the user's own.
        package = "stable_baselines3"
        family = (
            "common" if "n_steps" in data and "gae_lambda" in data else "sac" if "target_entropy" in data else "td3"
        )
    try:
        library = importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"{path} is a model of {package}: pip install {_PACKAGES[package]}") from error
    try:
        algorithm = getattr(library, _ALGORITHMS.get(family, family.upper()))
        # No buffer is needed, and none that large should be made.
        return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    except Exception as error:
        raise InputError(f"{path} could not be opened as a model of {package}.{family}: {error!r}") from error


def _load_statistics(path: Path, shape: tuple[int, ...] | None) -> VecNormalize:
    try:
        with path.open("rb") as file:
            normaliser = pickle.load(file)
    except Exception as error:
        raise InputError(f"statistics={str(path)!r} cannot be read: {error}") from error
    if not isinstance(normaliser, VecNormalize):
        raise InputError(f"statistics={str(path)!r} is not what VecNormalize.save wrote")
    if shape not in (None, own := normaliser.observation_space.shape):
        raise InputError(
            f"statistics={str(path)!r} is for observations of shape {own}, and the model takes {shape}. If a wrapper "
            "lay around the VecNormalize, give the pair (model, env), with an env such as "
            "VecFrameStack(VecNormalize.load(file, venv), n_stack)"
        )
    normaliser.training = False
    return normaliser


def _read_yaml(path: Path) -> dict[str, Any]:
    """RL Zoo tags its dicts and tuples as Python objects. They are read as plain data."""
    import yaml

    class Loader(yaml.SafeLoader):
        pass

    def plain(loader: Any, tag: str, node: Any) -> object:
        if isinstance(node, yaml.SequenceNode):
            entries = loader.construct_sequence(node, deep=True)
            return dict(entries[0]) if tag.endswith("OrderedDict") else entries
        if isinstance(node, yaml.MappingNode):
            return loader.construct_mapping(node, deep=True)
        return tag.removeprefix("name:")

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", plain)
    try:
        return dict(yaml.load(read_text(path), Loader))
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a file of RL Zoo: {' '.join(str(error).split())}") from error


def _load_zoo(folder: Path, path: Path, statistics: Path | None) -> ForeignAgent:
    arguments = _read_yaml(folder / "args.yml")
    config = _read_yaml(folder / "config.yml")
    if path.is_dir():
        final = path / f"{folder.name}.zip"
        path = final if final.exists() else path / "best_model.zip"
    given = {**(config.get("env_kwargs") or {}), **(arguments.get("env_kwargs") or {})}
    env_id = str(arguments.get("env"))
    settings = None if is_gym_env(env_id) else Settings(**PlantTask(env_id, given).given)
    statistics = statistics or folder / "vecnormalize.pkl"
    model = _load_zip(path)
    normalised = bool(config.get("normalize"))
    if normalised and not statistics.exists():
        raise InputError(
            f"{folder / 'config.yml'} says that the model was trained behind a VecNormalize, but "
            f"{statistics} is missing"
        )
    normaliser = _load_statistics(statistics, None) if normalised else None
    env = gymnasium.make(env_id, **given) if settings is None else DelayEnv(**settings.given())
    if not any(config.get(key) for key in ("env_wrapper", "vec_env_wrapper", "frame_stack")):
        return ForeignAgent(model, normaliser, settings, env)
    # In RL Zoo's own order.
    vector = _wrapped(DummyVecEnv([lambda: _wrapped(env, config.get("env_wrapper"))]), config.get("vec_env_wrapper"))
    if normaliser is not None:
        normaliser.set_venv(vector)
        vector = normaliser
    if config.get("frame_stack"):
        vector = VecFrameStack(vector, config["frame_stack"])
    return ForeignAgent(model, None, settings, vector)


def _wrapped(env: gymnasium.Env[Any, Any] | DummyVecEnv, listed: object) -> Any:
    for entry in listed if isinstance(listed, list) else [listed] if listed else []:
        ((name, keywords),) = (entry if isinstance(entry, Mapping) else {entry: {}}).items()
        module, _, attribute = str(name).rpartition(".")
        try:
            env = getattr(importlib.import_module(module), attribute)(env, **keywords)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise InputError(f"the wrapper {name} of the RL Zoo run cannot be made: {error}") from error
    return env
