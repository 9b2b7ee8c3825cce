"""Plants: the interface that users build on, and the three that ship."""

import importlib
from typing import Any

from delay_gym.plants.base import Plant
from delay_gym.plants.linear import LinearPlant
from delay_gym.values import import_object, refuse, suggestion

BUILT_IN = ("double_integrator", "pendulum", "quadrotor")


def find_plant(source: Any) -> Plant:
    if isinstance(source, str) and source in BUILT_IN:
        return importlib.import_module(f"{__name__}.{source}").PLANT
    plant = import_object("plant", source) if isinstance(source, str) and ":" in source else source
    if isinstance(plant, Plant):
        return plant
    if hasattr(plant, "A") and hasattr(plant, "B"):
        return LinearPlant(plant)
    if isinstance(plant, tuple | list) and len(plant) == 2:
        return LinearPlant(*plant)
    kinds = f'a Plant, an (A, B) pair, a StateSpace, "module:object" or one of {", ".join(BUILT_IN)}'
    raise refuse("plant", source, kinds + suggestion(source, BUILT_IN))
