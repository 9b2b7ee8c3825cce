"""What a user's policy brings along: the wrappers that it was trained behind, and the settings under them."""

import gc
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

from baselines.tasks.copies import is_instance, is_sb3_model
from baselines.tasks.environments import (
    Stack,
    inner_of,
    is_env,
    is_passive,
    is_vector,
    outer_spaces,
    refuse_hidden,
    stack_of,
)
from delay_gym import InputError, Settings


@dataclass(frozen=True)
class Equipment:
    """`policy` plays behind `layers`, which are wrappers, outermost first."""

    policy: Any
    layers: list[Any] = field(default_factory=list)
    # Of the environment that the wrappers lie around.
    settings: Settings | None = None
    # Whether these are known to be all its wrappers.
    is_complete: bool = False
    # A model or a network of Stable-Baselines3 that may have lost the statistics of its training.
    doubted: Any = None
    # The names of its wrappers that are in another process.
    hidden: list[str] = field(default_factory=list)

    def behind(self, stack: Stack) -> "Equipment":
        """With these wrappers too. Of two of a kind it gets the given one, but it keeps its own statistics."""
        own = self.layers.copy()
        layers = []
        refuse_hidden(stack.hidden)
        for given in stack.layers:
            twin = next((each for each in own if type(each).__name__ == type(given).__name__), None)
            own = [each for each in own if each is not twin]
            if not has_statistics(given) or not (self.is_complete or any(map(has_statistics, self.layers))):
                layers.append(given)
            elif twin is not None:
                layers.append(twin)
            else:
                self._doubt_leaving_out(given)
        joined = sorted(own + layers, key=lambda each: not is_vector(each))
        inputs = [outer_spaces(inner_of(each) or each)[0].shape for each in joined]
        if own and layers and inputs[:-1] != [outer_spaces(each)[0].shape for each in joined[1:]]:
            raise InputError(
                f"the policy's own wrapper {type(own[0]).__name__} does not fit around those of env: pass the "
                "environment with all the wrappers, or with none"
            )
        hidden = [name for name in self.hidden if name not in stack.active]
        return replace(self, layers=joined, settings=stack.settings, hidden=hidden)

    def among_others(self, shared: Stack) -> "Equipment":
        """In a comparison, the wrappers of `env` are for the policies whose own are not known."""
        if not self.is_complete:
            return self.behind(shared)
        refuse_hidden(shared.hidden)
        kinds = [type(each).__name__ for each in self.layers]
        if shared.layers and outer_spaces(shared.layers[0])[0] == getattr(self.policy, "observation_space", None):
            for layer in shared.layers:
                if type(layer).__name__ not in kinds:
                    self._doubt_leaving_out(layer)
        return self

    def _doubt_leaving_out(self, layer: object) -> None:
        """Statistics are surely not those of a model that has learned without them."""
        has_learned = bool(getattr(_model_of(self.policy), "num_timesteps", None))
        if not (has_statistics(layer) and has_learned):
            warnings.warn(
                f"the model plays as in its own environment, without the wrapper {type(layer).__name__} of env. To "
                "play behind it, give the pair (model, env)",
                stacklevel=2,
            )


class Equipped:
    """A policy of ours that holds a user's, which is what gets scored."""

    def equipment(self) -> Equipment:
        raise NotImplementedError


def is_pair(value: object) -> TypeGuard[tuple[Any, Any]]:
    """Whether it is (policy, the wrapped environment that it plays in)."""
    return isinstance(value, tuple) and len(value) == 2 and is_env(value[1])


def has_statistics(layer: object) -> bool:
    return "obs_rms" in vars(layer)


def equipment_of(policy: Any) -> Equipment:
    if isinstance(policy, Equipped):
        return policy.equipment()
    model = _model_of(policy)
    if not hasattr(model, "get_env"):
        return Equipment(policy, doubted=model if is_sb3_network(model) else getattr(model, "model", model))
    env = model.get_env()
    # Attaching a model to another environment than that of its training drops its last observation.
    is_reattached = is_sb3_model(model) and model.num_timesteps and model._last_obs is None
    normaliser = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    try:
        stack = stack_of(env)
    except (InputError, OSError, EOFError):
        # It has none, or its processes have ended, or it is not ours.
        return Equipment(policy, _outer_layers(env), doubted=model if normaliser is None else None)
    doubted = model if is_reattached and normaliser is None else None
    is_complete = not stack.hidden and bool(stack.layers or not doubted)
    return Equipment(policy, stack.layers, stack.settings, is_complete, doubted, stack.hidden)


def attached_env(policy: Any) -> Any:
    model = _model_of(policy)
    return model.get_env() if hasattr(model, "get_env") else None


def is_sb3_network(value: object) -> bool:
    return is_instance(value, "stable_baselines3.common.policies", "BasePolicy")


def _model_of(policy: Any) -> Any:
    """The model of which `policy` is the network or the `predict`, or else `policy` itself."""
    owner = getattr(policy, "__self__", policy)
    if is_sb3_network(owner):
        # A network does not know its model, which alone knows the wrappers.
        models = (each for each in gc.get_objects() if is_sb3_model(each))
        return next((each for each in models if _holds(each, owner)), owner)
    return owner if is_sb3_model(owner) else policy


def _holds(model: Any, network: Any) -> bool:
    return is_sb3_network(whole := vars(model).get("policy")) and any(each is network for each in whole.modules())


def _outer_layers(env: Any) -> list[Any]:
    if env is None or (inner := inner_of(env)) is None:
        return []
    return [env] * (not is_passive(env)) + _outer_layers(inner)
