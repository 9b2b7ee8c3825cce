"""Fresh copies of a user's object, and random numbers that repeat."""

import contextlib
import io
import pickle
import random
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.design import is_own_class
from baselines.storage.origins import is_users
from baselines.tasks.environments import is_env
from delay_gym import Plant, Settings
from delay_gym.settings.nominal import NominalModel

_SHARED = (type, types.ModuleType, types.CodeType, io.IOBase, NominalModel, Plant, Settings)
_COPIED = (tuple, list, dict, np.ndarray, pickle.PickleBuffer, types.FunctionType, types.BuiltinFunctionType)


def is_instance(value: object, module: str, name: str) -> bool:
    """Return `isinstance` without an import: whoever has such an object has imported its module."""
    return module in sys.modules and issubclass(type(value), getattr(sys.modules[module], name))


def is_sb3_model(value: object) -> bool:
    return is_instance(value, "stable_baselines3.common.base_class", "BaseAlgorithm")


class Original:
    """An object as it is now. Unlike `deepcopy`, its copies have their own closures and globals too.

    Copies share what cannot be copied, such as a lock, and what keeps no memory of a policy's: classes, modules,
    environments, our own controllers and Stable-Baselines3's models. `stand_ins` replace objects, by their ids.
    """

    def __init__(self, value: object, stand_ins: Mapping[int, object] | None = None) -> None:
        file = io.BytesIO()
        writer = _Writer(file, stand_ins or {})
        with writer.cleanup:
            writer.dump(value)
        self._bytes = file.getvalue()
        self._kept = writer.kept
        # What copies share although it may change: environments, and what cannot be pickled.
        replaced = set(map(id, (stand_ins or {}).values()))
        shared = (each for each in writer.kept if not (id(each) in replaced or _is_generator(each)))
        self.uncopied = [each for each in shared if not isinstance(each, _SHARED)]

    def copy(self, seed: int | None = None) -> Any:
        """Return a copy. With a `seed`, the generators of random numbers in it start from that."""
        kept = [_own_generator(each, seed, index) for index, each in enumerate(self._kept)]
        reader = _Reader(io.BytesIO(self._bytes))
        reader.kept = kept
        return reader.load()


class _Writer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, stand_ins: Mapping[int, object]) -> None:
        super().__init__(file)
        self.kept: list[object] = []
        self.cleanup = contextlib.ExitStack()
        self._stand_ins = stand_ins
        self._places: dict[int, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, types.FunctionType) and is_users(value.__globals__):
            self._copy_functions_of(sys.modules.get(value.__module__))
        elif id(value) not in self._places and (id(value) in self._stand_ins or self._is_kept(value)):
            self._places[id(value)] = len(self.kept)
            self.kept.append(self._stand_ins.get(id(value), value))
        return self._places.get(id(value))

    def _copy_functions_of(self, module: types.ModuleType | None) -> None:
        if module is not None and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.cleanup.callback(cloudpickle.unregister_pickle_by_value, module)

    def _is_kept(self, value: Any) -> bool:
        if isinstance(value, _SHARED) or _is_generator(value) or is_sb3_model(value) or is_env(value):
            return True
        if isinstance(value, Controller) and is_own_class(type(value)):
            return True
        if isinstance(value, _COPIED) or type(value) in self.dispatch_table:
            return False
        try:
            value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:
            return True
        return False


class _Reader(pickle.Unpickler):
    kept: list[object]

    def persistent_load(self, place: int) -> object:
        return self.kept[place]


def _is_generator(value: object) -> bool:
    kinds = np.random.Generator, np.random.RandomState, random.Random
    return type(value) in kinds or is_instance(value, "torch", "Generator")


def _own_generator(value: Any, seed: int | None, index: int) -> object:
    if not _is_generator(value):
        return value
    if seed is None:
        return pickle.loads(pickle.dumps(value))
    number = _mixed(seed, index + 1)
    if isinstance(value, np.random.Generator):
        return np.random.default_rng(number)
    if isinstance(value, np.random.RandomState | random.Random):
        return type(value)(number)
    return type(value)(value.device).manual_seed(number)


def _mixed(seed: int, stream: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=[stream]).generate_state(1)[0])


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds the global generators of Python, NumPy and torch, and afterwards leaves them as they were."""
    number = _mixed(seed, 0)
    with contextlib.ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        random.seed(number)
        np.random.seed(number)
        if torch := sys.modules.get("torch"):
            cards = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
            for generator in (torch.default_generator, *cards):
                restore.callback(generator.set_state, generator.get_state())
                generator.manual_seed(number)
        yield
