"""Training with Stable-Baselines3. Only this package and the export to ONNX import it, or torch.

A `Recipe` is all that defines a run, a `Trainee` is its model in training, and an `Agent` is that model as a policy.
They ask the task, through a `TrainingGround`, for a `VecEnv`, for episodes with the true state at each action's
arrival, for a teacher and for scores.
"""

import importlib.util

from delay_gym import InputError

INSTALL_HINT = "pip install 'delay-gym[train]'"


def is_available() -> bool:
    return importlib.util.find_spec("stable_baselines3") is not None


def require() -> None:
    if not is_available():
        raise InputError(f"agents need Stable-Baselines3: {INSTALL_HINT}")
