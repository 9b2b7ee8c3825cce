"""Which wrappers a policy plays behind, when it brings some and the environment has some too."""

import warnings
from dataclasses import replace
from typing import Any

from baselines.policies.inspection import Profile, is_sb3_network
from baselines.policies.lost_statistics import has_statistics, surely_saw_raw_observations
from baselines.tasks.copies import is_sb3_model
from baselines.tasks.environments import Stack, inner_of, is_vec_normalize, is_vector, outer_spaces, refuse_hidden
from baselines.tasks.gym_task import GymTask
from delay_gym import InputError
from delay_gym.wrappers import DelayAction, DelayMujoco, vector

_DELAYS = DelayAction, DelayMujoco, vector.DelayAction


def around_plant(own: Profile, shared: Stack | None, is_ranked: bool) -> Profile:
    """Return the profile with all its wrappers for our own environment, which was given with those of `shared`.

    In a ranking these are only for the policies whose own are not known.
    """
    hidden = (own.home and own.home.hidden) or []
    if own.paired:
        own.paired.refuse_cut()
        own = _behind(replace(own, knows_wrappers=False), own.paired)
        # The pair says what a network alone cannot.
        detached = None if is_sb3_network(own.detached_model) else own.detached_model
        own = replace(own, knows_wrappers=True, detached_model=detached)
        hidden = [name for name in hidden if own.paired and name not in own.paired.active]
    if shared is not None:
        if surely_saw_raw_observations(own.detached_model, shared.settings):
            shared = replace(shared, layers=[each for each in shared.layers if not is_vec_normalize(each)])
        if is_ranked and own.knows_wrappers:
            _warn_of_leaving_out_all(own, shared)
        else:
            own = _behind(own, shared)
            lent = any(has_statistics(each) and each in own.wrappers for each in shared.layers)
            own = replace(own, borrows_statistics=lent and is_sb3_model(own.detached_model))
            hidden = [name for name in hidden if name not in shared.active]
    refuse_hidden(hidden)
    return own


def _behind(own: Profile, stack: Stack) -> Profile:
    """Add the stack's wrappers. Of two of a kind the policy gets the given one, but it keeps its own statistics."""
    refuse_hidden(stack.hidden)
    left = own.wrappers.copy()
    added = []
    for given in stack.layers:
        twin = next((each for each in left if type(each).__name__ == type(given).__name__), None)
        left = [each for each in left if each is not twin]
        if not has_statistics(given) or not (own.knows_wrappers or any(map(has_statistics, own.wrappers))):
            added.append(given)
        elif twin is not None:
            added.append(twin)
        else:
            _warn_of_leaving_out(own, given)
    joined = sorted(left + added, key=lambda each: not is_vector(each))
    inputs = [outer_spaces(inner_of(each) or each)[0].shape for each in joined]
    if left and added and inputs[:-1] != [outer_spaces(each)[0].shape for each in joined[1:]]:
        raise InputError(
            f"the policy's own wrapper {type(left[0]).__name__} does not fit around those of env: pass the "
            "environment with all the wrappers, or with none"
        )
    return replace(own, wrappers=joined, under_wrappers=stack.settings)


def _warn_of_leaving_out_all(own: Profile, shared: Stack) -> None:
    refuse_hidden(shared.hidden)
    kinds = [type(each).__name__ for each in own.wrappers]
    if shared.layers and outer_spaces(shared.layers[0])[0] == getattr(own.policy, "observation_space", None):
        for layer in shared.layers:
            if type(layer).__name__ not in kinds:
                _warn_of_leaving_out(own, layer)


def _warn_of_leaving_out(own: Profile, layer: object) -> None:
    # Statistics are surely not those of a model that has learned without them.
    if not (has_statistics(layer) and own.training_steps):
        warnings.warn(
            f"the model plays as in its own environment, without the wrapper {type(layer).__name__} of env. To "
            "play behind it, give the pair (model, env)",
            stacklevel=2,
        )


def around_delay(own: Profile, task: GymTask, world: Stack) -> tuple[Profile, GymTask]:
    """Return the profile with the wrappers that lie outside the task's delay, and the task as the policy knows it.

    The wrappers of `world` are part of the task. The task's delay takes the place of the one of the policy's training,
    but keeps its neutral action and the number of past actions that it showed.
    """
    if home := own.paired or own.home:
        _warn_of_hidden(home, world)
        before, now = _made_as(home.bare), _made_as(world.bare)
        if before and now and before != now:
            warnings.warn(f"the policy comes from {before}, and plays {now}", stacklevel=2)
    brought = own.wrappers
    if own.paired:
        kinds = list(map(type, own.paired.layers))
        brought = [each for each in brought if is_vector(each) and type(each) not in kinds] + own.paired.layers
    wrappers, kept = _outside(brought, world.layers.copy())
    chunk = next((vars(each)["_saved_kwargs"]["chunk"] for each in brought[::-1] if isinstance(each, _DELAYS)), None)
    has_chunks = "chunk" in task.given
    if chunk and not (has_chunks or task.source.is_delayed):
        raise InputError(f"the policy was trained with chunk={chunk}: give that setting too")
    if has_chunks and not chunk and (layer := next((each for each in wrappers if not is_vec_normalize(each)), None)):
        raise InputError(
            f"the policy's {type(layer).__name__} was made for single actions, and cannot lie around a chunk: pass env "
            "with that wrapper, so that it lies inside"
        )
    return replace(own, wrappers=wrappers), task if task.source.is_delayed else task.changed(**kept | task.given)


def _outside(brought: list[Any], shared: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    """Return the wrappers that the task does not have already, and the settings that a delay wrapper leaves behind."""
    wrappers: list[Any] = []
    kept: dict[str, Any] = {}
    is_inside_delay = False
    barrier = None
    for layer in brought:
        name = type(layer).__name__
        twin = next((each for each in shared if type(each) is type(layer)), None)
        if twin is not None and twin is not layer and has_statistics(layer):
            raise InputError(f"the policy has its own {name}, with its own statistics: pass env without that wrapper")
        if twin is not None:
            shared.remove(twin)
            barrier = name
        elif isinstance(layer, _DELAYS):
            is_inside_delay = True
            arguments = vars(layer)["_saved_kwargs"]
            if arguments["neutral_action"] is not None:
                kept["neutral_action"] = arguments["neutral_action"]
            if arguments["observe_actions"] is not False:
                kept["observe_actions"] = layer.actions_shown
            if layer.layout.aged:
                kept["observe_ages"] = [part.name for part in layer.layout.aged]
            if kept.keys() - {"delay_reward"} or arguments["chunk"]:
                barrier = name
            # A wrapper outside may show the policy its rewards.
            if arguments["delay_reward"] and wrappers:
                kept["delay_reward"] = True
        elif barrier:
            raise InputError(f"the policy has the wrapper {name} inside its {barrier}: pass env with {name} too")
        else:
            if is_inside_delay:
                warnings.warn(
                    f"the policy's {name} lay inside the delay of its training, and now lies outside the delay: to "
                    f"keep it inside, pass env with {name}",
                    stacklevel=2,
                )
            wrappers.append(layer)
    return wrappers, kept


def _made_as(bare: Any) -> str | None:
    if (spec := getattr(bare, "spec", None)) is None:
        return None
    stated = [f"{key}={value!r}" for key, value in sorted(spec.kwargs.items()) if key != "render_mode"]
    return f"{spec.id}({', '.join(stated)})"


def _warn_of_hidden(home: Stack, world: Stack) -> None:
    known = [*world.active, *(each.__name__ for each in _DELAYS)]
    if names := "any wrappers" if home.hidden is None else ", ".join(each for each in home.hidden if each not in known):
        warnings.warn(
            f"the model plays without {names} of its environment in other processes: give the pair (model, env), "
            "with one environment in this process",
            stacklevel=2,
        )
