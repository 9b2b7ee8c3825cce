"""Controllers, the optimum, agents and a fair comparison between them, for the environments of `delay_gym`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.comparison.comparing import Comparison as Comparison
    from baselines.comparison.comparing import compare as compare
    from baselines.comparison.suite import run_suite as run_suite
    from baselines.exporting.exporter import export as export
    from baselines.identification.identifying import identify as identify
    from baselines.learning.agent import load_agent as load_agent
    from baselines.learning.vec_env import make_vec_env as make_vec_env
    from baselines.scoring.evaluation import Evaluation as Evaluation
    from baselines.scoring.evaluation import evaluate as evaluate
    from baselines.scoring.optimum import optimal_cost as optimal_cost
    from baselines.scoring.players import make_policy as make_policy
    from baselines.scoring.residual import ResidualWrapper as ResidualWrapper
    from baselines.scoring.tuning import tune as tune
    from baselines.theory.margins import delay_margin as delay_margin
    from baselines.theory.margins import delay_tolerance as delay_tolerance
    from baselines.theory.margins import period_margin as period_margin
    from baselines.theory.stability import spectral_radius as spectral_radius

# Imported on first use, so that the command's help is quick and the core needs no torch.
_MODULES = {
    "Comparison": "comparison.comparing",
    "Evaluation": "scoring.evaluation",
    "ResidualWrapper": "scoring.residual",
    "compare": "comparison.comparing",
    "delay_margin": "theory.margins",
    "delay_tolerance": "theory.margins",
    "evaluate": "scoring.evaluation",
    "export": "exporting.exporter",
    "identify": "identification.identifying",
    "load_agent": "learning.agent",
    "make_policy": "scoring.players",
    "make_vec_env": "learning.vec_env",
    "optimal_cost": "scoring.optimum",
    "period_margin": "theory.margins",
    "run_suite": "comparison.suite",
    "spectral_radius": "theory.stability",
    "tune": "scoring.tuning",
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
