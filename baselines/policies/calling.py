"""How a policy that we did not write is called: its arguments, its memory, and the box that it acts in."""

import inspect
import numbers
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from baselines.policies.chunk_libraries import planner_of
from baselines.tasks.copies import is_instance
from delay_gym import InputError, values

_EXPECTED = "a controller's name, an object with a predict method, a torch module or a function of observations"
_CONTRACT = (
    "give a function that returns only the action, such as lambda observation: policy(observation)[0], or with a "
    "memory, one of (observation, state=None) that returns (action, state)"
)
_FLAGS = ("episode_start", "deterministic")


def is_torch_module(value: object) -> bool:
    return is_instance(value, "torch.nn", "Module")


class Call:
    """A policy behind Stable-Baselines3's `predict`. It is passed only what it takes, one observation or a batch.

    `inputs` is the size of one action. The observations pass through `normaliser`, a `VecNormalize`, and the actions
    are mapped from `box` onto [−1, 1], as `RescaleAction` does.
    """

    def __init__(self, policy: Any, inputs: int, normaliser: Any = None, box: Box | None = None) -> None:
        self._inputs = inputs
        self._normaliser = normaliser
        self._box = box
        policy = _owner_of(policy)
        self._is_predict = callable(getattr(policy, "predict", None))
        planner = None if self._is_predict else planner_of(policy)
        # Whether it answers with as many actions as it was trained to, whatever the chunk's length.
        self.gives_horizon = planner is not None
        if self._is_predict:
            self._function = described = policy.predict
        elif planner:
            self._function = described = planner
        elif is_torch_module(policy):
            self._function = _on_tensors(policy)
            described = policy.forward
        elif callable(policy) and not isinstance(policy, type):
            self._function = described = policy
        else:
            raise values.refuse("policy", policy, _EXPECTED)
        self._takes = _Parameters.of(described, self._is_predict)
        reset = getattr(getattr(policy, "__self__", policy), "reset", None)
        self.reset: Callable[[], object] | None = reset if callable(reset) and _takes_nothing(reset) else None
        if callable(reset) and self.reset is None:
            warnings.warn("the policy's reset needs arguments, so it is never called: let it take none", stacklevel=1)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        takes = self._takes
        given = {"episode_start": episode_start, "deterministic": deterministic}
        arguments = {name: given[name] for name in takes.flags}
        if takes.memory and (state is not None or takes.needs_memory):
            arguments[takes.memory] = state
        seen = observation if self._normaliser is None else self._normaliser.normalize_obs(observation)
        is_unfilled = state is None and takes.unfilled is not None
        try:
            returned = self._function(seen, **arguments)
        except (TypeError, AttributeError) as error:
            if is_unfilled and "NoneType" in str(error):
                raise _nothing_for(takes.unfilled) from error
            raise
        action, state = self._split(returned)
        if is_unfilled and action is returned:
            raise _nothing_for(takes.unfilled)
        action = action.detach().cpu().numpy() if hasattr(action, "detach") else action
        if self._box is not None:
            action = (2 * (np.asarray(action) - self._box.low) / (self._box.high - self._box.low) - 1).astype(
                np.float32
            )
        return action, state

    def _split(self, returned: Any) -> tuple[Any, Any]:
        """Return the action and the memory."""
        if not isinstance(returned, tuple) or (len(returned) == self._inputs and all(map(_is_number, returned))):
            return returned, None
        takes = self._takes
        if len(returned) == 1 or (len(returned) == 2 and returned[1] is None):
            return returned[0], None
        # What a predict returns second is of no use if it has no parameter to get it back through.
        if len(returned) == 2 and (takes.memory or (self._is_predict and not takes.others)):
            return returned[0], returned[1]
        raise InputError(
            f"the policy returned a tuple of {len(returned)}, and it is not clear what is what: {_CONTRACT}"
        )


@dataclass(frozen=True)
class _Parameters:
    """The parameters of a policy after the observation, which comes first under any name."""

    flags: list[str]
    memory: str | None
    needs_memory: bool
    others: list[str]

    @property
    def unfilled(self) -> str | None:
        """The name of a parameter that gets only None unless the policy returns a memory, and is not meant for that."""
        name = self.memory or "state"
        is_needed = self.needs_memory and name != "state" and not name.startswith("_")
        return name if is_needed or name in ("info", "infos") else None

    @classmethod
    def of(cls, function: Callable[..., Any], is_predict: bool) -> "_Parameters":
        try:
            listed = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            listed = []
        kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
        named = {each.name: each.default for each in listed[1:] if each.kind in kinds}
        takes_all = is_predict and any(each.kind is each.VAR_KEYWORD for each in listed)
        empty = inspect.Parameter.empty
        # A function keeps its own default for being deterministic, as it would in a loop.
        flags = [name for name in _FLAGS if takes_all or name in named]
        flags = [name for name in flags if is_predict or name != "deterministic" or named[name] is empty]
        others = [name for name, default in named.items() if name not in _FLAGS and not isinstance(default, bool)]
        unset = (
            ["state"] if "state" in named else [name for name in others if named[name] is None or named[name] is empty]
        )
        if takes_all and not others and listed[0].name != "state":
            return cls(flags, "state", True, others)
        memory = unset[0] if len(unset) == 1 else None
        if required := [name for name in others if named[name] is empty and name != memory]:
            hint = ". If it trains a policy, give Learner(train)" if len(required) == 2 else ""
            raise InputError(f"{_nothing_for(' and '.join(required))}{hint}")
        return cls(flags, memory, memory is not None and named[memory] is empty, others)


def _nothing_for(parameter: str | None) -> InputError:
    return InputError(
        f"the policy takes {parameter}, but a policy is given only the observation, and the memory that it returns "
        "beside its action. The environment's info holds true values that no policy may see. To count steps, write "
        "policy(observation, state=None), and return (action, (state or 0) + 1)"
    )


def _owner_of(policy: Any) -> Any:
    """Return the model for `model.predict`, and the module for `module.forward`, since they play alike."""
    owner = getattr(policy, "__self__", None)
    name = "predict" if hasattr(owner, "predict") else "forward" if is_torch_module(owner) else None
    return owner if name and getattr(owner, name) == policy else policy


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0


def _takes_nothing(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def _on_tensors(module: Any) -> Callable[..., Any]:
    torch = sys.modules["torch"]
    if getattr(module.forward, "__func__", None) is torch.nn.Module.forward:
        raise InputError(
            f"the torch module {type(module).__name__} has no forward: give a function that returns the action. For "
            "CleanRL's Agent that is lambda observation: agent.actor_mean(torch.as_tensor(observation).float())"
        )
    like = next(module.parameters(), torch.zeros(1))
    layers = list(module.modules())

    def call(observation: Any, **arguments: Any) -> Any:
        training = [each for each in layers if each.training]
        try:
            if training:
                module.eval()
            with torch.no_grad():
                return module(torch.as_tensor(observation, dtype=like.dtype, device=like.device), **arguments)
        finally:
            for each in training:
                each.training = True

    return call


def box_to_map(own: object, ours: Box) -> Box | None:
    """Return the box that a policy states as its action space, if its actions must be mapped from that onto ours."""
    if isinstance(own, Box) and len(ours.shape) == 2 and own.shape == ours.shape[1:]:
        # One action, which is to fill a chunk.
        ours = Box(ours.low[0], ours.high[0])
    if own is None or (isinstance(own, Box) and own.shape == ours.shape and not np.isfinite([own.low, own.high]).any()):
        return None
    if not isinstance(own, Box) or own.shape != ours.shape or not np.isfinite([own.low, own.high]).all():
        raise InputError(
            f"the policy acts in {own}, but the environment takes {ours}: pass as env the environment with the action "
            "wrapper that it was trained behind"
        )
    if (own.low == -1).all() and (own.high == 1).all():
        return None
    warnings.warn(
        f"the policy acts in {own}, which is mapped onto [-1, 1] as RescaleAction does; after another action wrapper, "
        "pass the wrapped environment as env",
        stacklevel=2,
    )
    return own


def network_of(policy: Any) -> Any:
    """Return the torch module that acts, if there is one to be seen."""
    candidates = (policy, getattr(policy, "policy", None), getattr(getattr(policy, "model", None), "policy", None))
    return next(filter(is_torch_module, candidates), None)


def counted_operations(policy: Any, act: Callable[[], object]) -> int | None:
    """Return the multiply-adds of the layers that `act` runs for one observation, which leaves a critic out."""
    total = 0

    def count(layer: Any, inputs: object, output: Any) -> None:
        nonlocal total
        # A layer that is applied along a sequence or an image uses each weight once per position.
        width = getattr(layer, "out_features", None) or getattr(layer, "out_channels", None)
        positions = output.numel() // width if width and hasattr(output, "numel") else 1
        total += positions * sum(weight.numel() for weight in layer.parameters(recurse=False) if weight.ndim > 1)

    hooks = [layer.register_forward_hook(count) for layer in network_of(policy).modules()]
    try:
        act()
    finally:
        for hook in hooks:
            hook.remove()
    return total or None
