"""Controllers, the optimum, agents and a fair comparison between them, for the environments of `delay_gym`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.comparison.comparing import Comparison as Comparison
    from baselines.comparison.comparing import compare as compare
    from baselines.comparison.learner import Learner as Learner
    from baselines.controllers.tunable import Tunable as Tunable
    from baselines.exporting.exporter import export as export
    from baselines.identification.identifying import identify as identify
    from baselines.learning.agent import load_agent as load_agent
    from baselines.learning.gradients.env import DifferentiableEnv as DifferentiableEnv
    from baselines.learning.vec_env import make_vec_env as make_vec_env
    from baselines.policies.players import make_policy as make_policy
    from baselines.policies.prediction.policy import PredictivePolicy as PredictivePolicy
    from baselines.policies.residual import ResidualWrapper as ResidualWrapper
    from baselines.scoring.evaluation import Evaluation as Evaluation
    from baselines.scoring.evaluation import evaluate as evaluate
    from baselines.scoring.tuning import tune as tune
    from baselines.stability.frequency import margins as margins
    from baselines.stability.margins import delay_margin as delay_margin
    from baselines.stability.margins import delay_tolerance as delay_tolerance
    from baselines.stability.margins import period_margin as period_margin
    from baselines.stability.radius import spectral_radius as spectral_radius
    from baselines.suite.frozen import suite_tasks as suite_tasks
    from baselines.suite.merging import merge_suites as merge_suites
    from baselines.suite.running import run_suite as run_suite
    from baselines.yardsticks.optimum import optimal_cost as optimal_cost

# Imported on first use, so that the command's help is quick and the core needs no torch.
_MODULES = {
    "Comparison": "comparison.comparing",
    "DifferentiableEnv": "learning.gradients.env",
    "Evaluation": "scoring.evaluation",
    "PredictivePolicy": "policies.prediction.policy",
    "ResidualWrapper": "policies.residual",
    "Learner": "comparison.learner",
    "Tunable": "controllers.tunable",
    "suite_tasks": "suite.frozen",
    "compare": "comparison.comparing",
    "delay_margin": "stability.margins",
    "delay_tolerance": "stability.margins",
    "evaluate": "scoring.evaluation",
    "export": "exporting.exporter",
    "identify": "identification.identifying",
    "load_agent": "learning.agent",
    "margins": "stability.frequency",
    "make_policy": "policies.players",
    "make_vec_env": "learning.vec_env",
    "merge_suites": "suite.merging",
    "optimal_cost": "yardsticks.optimum",
    "period_margin": "stability.margins",
    "run_suite": "suite.running",
    "spectral_radius": "stability.radius",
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
