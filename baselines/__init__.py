"""Controllers, the optimum, agents and a fair comparison between them, for the environments of `delay_gym`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.controllers import make_policy as make_policy
    from baselines.evaluation import Evaluation as Evaluation
    from baselines.evaluation import evaluate as evaluate
    from baselines.learning.agent import load_agent as load_agent
    from baselines.learning.vec_env import make_vec_env as make_vec_env
    from baselines.optimum import optimal_cost as optimal_cost
    from baselines.residual import ResidualWrapper as ResidualWrapper
    from baselines.theory.margins import delay_margin as delay_margin
    from baselines.theory.margins import delay_tolerance as delay_tolerance
    from baselines.theory.margins import period_margin as period_margin
    from baselines.theory.stability import spectral_radius as spectral_radius
    from baselines.tuning import tune as tune

# Imported on first use, so that the command's help is quick and the core needs no torch.
_MODULES = {
    "Evaluation": "evaluation",
    "ResidualWrapper": "residual",
    "delay_margin": "theory.margins",
    "delay_tolerance": "theory.margins",
    "evaluate": "evaluation",
    "load_agent": "learning.agent",
    "make_policy": "controllers",
    "make_vec_env": "learning.vec_env",
    "optimal_cost": "optimum",
    "period_margin": "theory.margins",
    "spectral_radius": "theory.stability",
    "tune": "tuning",
}
# A star import must work without the train extra.
__all__ = [name for name, module in _MODULES.items() if not module.startswith("learning")]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module(f"{__name__}.theory")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_MODULES, "theory"])
