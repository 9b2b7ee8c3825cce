"""Agents as ONNX. The other files of this folder need the extra `onnx`."""

import importlib.util
import os

from baselines.policies.inspection import profile_of
from baselines.policies.players import is_ours
from baselines.tasks.copies import is_instance
from delay_gym import InputError


def require(policy: object) -> None:
    """Refuse a policy that has no network to trace, and only then ask for the packages that tracing needs."""
    if not isinstance(policy, str | os.PathLike) and not is_ours(own := profile_of(policy)):
        owner = getattr(own.policy, "__self__", own.policy)
        if not is_instance(getattr(owner, "policy", owner), "torch.nn", "Module"):
            raise unreadable(own.policy)
    if not all(map(importlib.util.find_spec, ("stable_baselines3", "onnx", "onnxruntime"))):
        raise InputError("exporting an agent needs ONNX and Stable-Baselines3: pip install 'delay-gym[onnx]'")


def unreadable(policy: object) -> InputError:
    name = (policy if isinstance(policy, type) else type(policy)).__name__
    return InputError(
        f"policy={name} cannot be exported, since its own Python code cannot be translated. Give a linear controller "
        "as a system of python-control or SciPy, to get C; or an agent of our learners, Stable-Baselines3 or "
        "sb3-contrib, to get ONNX"
    )
