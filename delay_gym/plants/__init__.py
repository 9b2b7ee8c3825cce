"""Plants: the interface that users build on, and the three that ship."""

import functools
import importlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from delay_gym.plants import realisation
from delay_gym.plants.base import Plant
from delay_gym.plants.linear import LinearPlant
from delay_gym.values import import_object, refuse, suggestion

BUILT_IN = ("double_integrator", "pendulum", "quadrotor")


def find_plant(source: Any, name: str = "plant") -> Plant:
    if isinstance(source, str) and source in BUILT_IN:
        return importlib.import_module(f"{__name__}.{source}").PLANT
    plant = import_object(name, source) if isinstance(source, str) and ":" in source else source
    if isinstance(plant, Plant):
        return plant
    if (matrices := plain_matrices(plant)) is not None:
        return _linear_plant(json.dumps(matrices, default=str))
    kinds = 'a Plant, an (A, B) pair, a StateSpace, a transfer function, "module:object" or one of '
    raise refuse(name, source, kinds + ", ".join(BUILT_IN) + suggestion(source, BUILT_IN))


def plain_matrices(system: Any) -> dict[str, Any] | None:
    """Return a linear system as JSON, or None for anything else."""
    if isinstance(system, tuple | list) and len(system) == 2:
        system = dict(zip("AB", system, strict=True))
    if isinstance(system, Plant) or not realisation.is_system(system):
        return None
    named = zip("ABC", realisation.matrices_of(system), strict=True)
    plain = {name: realisation.matrix(name, value).tolist() for name, value in named if value is not None}
    if isinstance(system, Mapping) and system.get("dead_time") is not None:
        plain["dead_time"] = np.array(system["dead_time"], object).tolist()
    return plain


@functools.lru_cache(maxsize=64)
def _linear_plant(matrices: str) -> LinearPlant:
    """Return the plant of these matrices. Equal matrices give the same plant, and so equal settings."""
    return LinearPlant(json.loads(matrices))
