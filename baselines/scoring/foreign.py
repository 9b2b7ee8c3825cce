"""Policies that we did not write, behind the one `predict` that the rollout calls."""

import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from baselines.scoring.rollout import Policy, as_batch
from delay_gym import InputError, values

_EXPECTED = "a controller's name, an object with a predict method, a torch module or a function of observations"


def is_torch_module(value: object) -> bool:
    # Without an import: whoever has a module has imported torch.
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def normaliser_of(policy: Any) -> Any:
    """The `VecNormalize` that a Stable-Baselines3 model is still attached to."""
    return policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None


def adopt(policy: Any, action_shape: tuple[int, ...], normalise: bool = True) -> Policy:
    if callable(getattr(policy, "predict", None)):
        return _Predictor(policy, normalise)
    if is_torch_module(policy):
        return _Function(_on_tensors(policy), action_shape)
    if callable(policy) and not isinstance(policy, type):
        return _Function(policy, action_shape)
    raise values.refuse("policy", policy, _EXPECTED)


class _Predictor:
    """Passes only the arguments that `predict` takes."""

    def __init__(self, policy: Any, normalise: bool) -> None:
        self._policy = policy
        self._normaliser = normaliser_of(policy) if normalise else None
        parameters = inspect.signature(policy.predict).parameters
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._taken = {key for key in ("state", "episode_start", "deterministic") if takes_all or key in parameters}

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        seen = observation if self._normaliser is None else self._normaliser.normalize_obs(observation)
        given = {"state": state, "episode_start": episode_start, "deterministic": deterministic}
        returned = self._policy.predict(seen, **{key: given[key] for key in self._taken})
        return returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)


class _Function:
    """One that works on a single observation is always called so: on a batch it might mix the rows, and not fail."""

    def __init__(self, function: Callable[[Any], Any], action_shape: tuple[int, ...]) -> None:
        self._function = function
        self._shape = action_shape
        self._single: bool | None = None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        if self._single is None:
            self._single = self._takes_one(observation)
        if self._single:
            return np.array([self._call(row).reshape(self._shape) for row in observation]), None
        action = self._call(observation)
        # It has failed on one observation, so a flat result is one action for each row.
        is_flat = action.shape == observation.shape[:1] and np.prod(self._shape) == 1
        return action.reshape(len(observation), *self._shape) if is_flat else action, None

    def _call(self, observation: Any) -> Any:
        returned = self._function(observation.copy())
        if isinstance(returned, tuple) and len(returned) == 2 and returned[1] is None:
            returned = returned[0]
        return np.asarray(returned.detach().cpu() if hasattr(returned, "detach") else returned)

    def _takes_one(self, observation: Any) -> bool:
        try:
            first = self._call(observation[0])
            single = first.size == np.prod(self._shape) and first.dtype.kind in "fiub"
        except Exception:
            single = False
        first = first if single else self._call(observation)
        second = self._call(observation[0] if single else observation)
        if not np.array_equal(first, second, equal_nan=first.dtype.kind == "f"):
            warnings.warn(
                "the policy gave two actions for the same observation. If it remembers, its score is wrong, because "
                "episodes are played side by side: give it a predict(observation, state) that returns (action, state)",
                stacklevel=2,
            )
        return single and not hasattr(self._function, "takes_batches")


def _on_tensors(module: Any) -> Callable[[Any], Any]:
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.zeros(1))

    def call(observation: Any) -> Any:
        modes = [(each, each.training) for each in module.modules()]
        try:
            with torch.no_grad():
                action = module.eval()(torch.as_tensor(observation, dtype=like.dtype, device=like.device))
        finally:
            for each, training in modes:
                each.training = training
        if not isinstance(action, torch.Tensor):
            advice = "wrap it in a function that returns the action"
            raise InputError(f"the torch module returned a {type(action).__name__}: {advice}")
        return action

    # A module's layers treat the rows apart, which its own forward need not.
    if all(type(each).__module__.startswith("torch.") for each in module.modules()):
        call.takes_batches = True  # type: ignore[attr-defined]
    return call


class Rescaled:
    """Maps the box that a policy acts in onto [−1, 1], as `RescaleAction` did in its training."""

    def __init__(self, policy: Policy, space: Box) -> None:
        self._policy = policy
        self._space = space

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        action, state = self._policy.predict(observation, state, episode_start, deterministic)
        low, high = self._space.low, self._space.high
        action = np.asarray(as_batch(action, observation, (len(observation), *low.shape)))
        return (2 * (action - low) / (high - low) - 1).astype(np.float32), state


def for_action_space(adopted: Policy, own: object, ours: Box) -> Policy:
    """`own` is the action space that the policy states, if any."""
    if own is None or (isinstance(own, Box) and own.shape == ours.shape and not np.isfinite([own.low, own.high]).any()):
        return adopted
    if not isinstance(own, Box) or own.shape != ours.shape or not np.isfinite([own.low, own.high]).all():
        raise InputError(
            f"the policy acts in {own}, but the environment takes {ours}: pass as env the environment with the action "
            "wrapper that it was trained behind"
        )
    if (own.low == -1).all() and (own.high == 1).all():
        return adopted
    warnings.warn(
        f"the policy acts in {own}, which is mapped onto [-1, 1] as RescaleAction does; after another action wrapper, "
        "pass the wrapped environment as env",
        stacklevel=2,
    )
    return Rescaled(adopted, own)


def counted_operations(policy: Any, act: Callable[[], object]) -> int | None:
    """The multiply-adds of the torch layers that `act` runs for one observation, which leaves a critic out."""
    candidates = (policy, getattr(policy, "policy", None), getattr(getattr(policy, "model", None), "policy", None))
    if (network := next(filter(is_torch_module, candidates), None)) is None:
        return None
    total = 0

    def count(layer: Any, inputs: object, output: Any) -> None:
        nonlocal total
        # A layer that is applied along a sequence or an image uses each weight once per position.
        width = getattr(layer, "out_features", None) or getattr(layer, "out_channels", None)
        positions = output.numel() // width if width and hasattr(output, "numel") else 1
        total += positions * sum(weight.numel() for weight in layer.parameters(recurse=False) if weight.ndim > 1)

    hooks = [layer.register_forward_hook(count) for layer in network.modules()]
    try:
        act()
        total = 0
        act()
    finally:
        for hook in hooks:
            hook.remove()
    return total or None
