"""Notices a Stable-Baselines3 model that was trained on normalised observations and has lost the statistics."""

import math
import warnings
from typing import Any

import numpy as np

from baselines.policies.equipment import equipment_of, has_statistics, is_pair, is_sb3_network
from baselines.tasks.copies import is_sb3_model
from baselines.tasks.environments import stack_of
from delay_gym import InputError, Settings
from delay_gym.settings.layout import observation_layout, observation_size
from delay_gym.values import Array

REMEDY = (
    "give them with load_agent(zip, statistics='vecnormalize.pkl') or --option LABEL.statistics=FILE, or pass as env "
    "the environment with its wrappers"
)


def check_statistics(model: Any, settings: Settings) -> None:
    """A model keeps its last training observation. Normalising breaks the relations between the reference's values."""
    if is_sb3_network(model):
        lack = "a network without its model does not tell whether it was trained behind a VecNormalize"
        warnings.warn(
            f"{lack}: give the model, or the pair (network, env) with the wrappers of its training", stacklevel=2
        )
        return
    last, raw = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    seen, original = _rows(last, settings), _rows(raw, settings)
    # Past actions, a time feature and a controller's proposal are appended, and leave the observation in front.
    if original is None and (front := _front(raw, settings)) is not None and (_misfits(front, settings) < 1e-5).all():
        seen, original = _front(last, settings), front
    # An off-policy model keeps an original with or without a VecNormalize.
    had_normaliser = raw is not None and getattr(model, "replay_buffer_class", None) is None
    misfit = None if seen is None else _misfits(seen, settings)
    if misfit is not None and original is not None and (misfit > 1e-3 + 100 * _misfits(original, settings)).all():
        raise InputError(f"the model was trained behind a VecNormalize, whose statistics it does not hold: {REMEDY}")
    if misfit is not None and (misfit < 1e-5).any():
        return
    if raw is not None and last is None:
        # It was attached to another environment, which dropped the observation that would tell.
        advice = f"load it without env=, which lets us check, or {REMEDY}"
        if had_normaliser:
            raise InputError(f"the model was trained behind a VecNormalize, and is now attached to none: {advice}")
        warnings.warn(f"the model may have been trained behind a VecNormalize: {advice}", stacklevel=2)
    elif had_normaliser:
        warnings.warn(
            f"the model was trained behind a VecNormalize; if that normalised observations, {REMEDY}", stacklevel=2
        )
    elif misfit is not None and (misfit > 1e-3).all() and getattr(settings.reference, "kind", None) == "sine":
        warnings.warn(
            "the model's last training observation is not one that this task gives: it was trained on another "
            f"reference, or behind a wrapper. If that normalised, its statistics are needed: {REMEDY}",
            stacklevel=2,
        )


def check_learned(given: Any, env: object) -> None:
    """Wrappers play with their statistics frozen, so one that was made anew does not normalise as in training."""
    policy, paired = given if is_pair(given) else (given, None)
    if getattr(policy, "num_timesteps", None) == 0:
        return
    own = equipment_of(policy)
    outside = paired or (None if own.is_complete else env)
    borrowed = [] if outside is None or any(map(has_statistics, own.layers)) else stack_of(outside).layers
    warn_if_blank(own.layers + borrowed)


def warn_if_blank(layers: list[Any]) -> None:
    for layer in filter(has_statistics, layers):
        parts = layer.obs_rms.values() if isinstance(layer.obs_rms, dict) else [layer.obs_rms]
        if all(_is_blank(each, getattr(layer, "num_envs", 1)) for each in parts):
            warnings.warn(
                f"the wrapper {type(layer).__name__} has learned no statistics, and learns none while it is scored: "
                "give the one from the training, for example with VecNormalize.load",
                stacklevel=2,
            )


def _is_blank(moments: Any, width: int) -> bool:
    """As it was made, or after one reset. Moments that were assigned by hand come without a count."""
    count = getattr(moments, "count", math.inf)
    return bool(count < width + 1 and (count >= 1 or (not np.any(moments.mean) and np.all(moments.var == 1))))


def may_borrow_statistics(policy: Any, env: object) -> bool:
    """Whether it is a model that would play behind the statistics of `env`, for lack of its own."""
    own, shared = equipment_of(policy), stack_of(env)
    lacks = is_sb3_model(own.doubted) and not had_no_vec_normalize(own.doubted, shared.settings)
    return lacks and any(map(has_statistics, shared.layers))


def had_no_vec_normalize(model: Any, settings: Settings) -> bool:
    """Whether a model surely learned without one."""
    if (last := getattr(model, "_last_obs", None)) is None or not model.num_timesteps:
        return False
    seen = _rows(last, settings)
    return model._last_original_obs is None or (seen is not None and bool((_misfits(seen, settings) < 1e-5).any()))


def _rows(observation: object, settings: Settings) -> Array | None:
    size = observation_size(observation_layout(settings))
    fits = isinstance(observation, np.ndarray) and observation.ndim == 2 and observation.shape[1] % size == 0
    return np.asarray(observation, float)[:, -size:].T if fits else None


def _front(observation: object, settings: Settings) -> Array | None:
    size = observation_size(observation_layout(settings))
    return _rows(observation[..., :size], settings) if isinstance(observation, np.ndarray) else None


def _misfits(rows: Array, settings: Settings) -> Array:
    """How far the first channel is from a sine, and from leading to the reference ahead. NaN says nothing."""
    layout = observation_layout(settings)
    lead = settings.nominal_model.delay
    r, first, second, third = rows[layout["reference"]][:: settings.plant.channels]
    ahead = rows[layout["reference_ahead"]][:: settings.plant.channels]
    rise = lead / 2 * (first + ahead[1]) + lead**2 / 10 * (second - ahead[2]) + lead**3 / 120 * (third + ahead[3])
    pairs = (r * third, first * second), (ahead[0] - r, rise)
    with np.errstate(invalid="ignore"):
        misfits = np.array([np.abs(a - b).sum() / (np.abs(a) + np.abs(b)).sum() for a, b in pairs])
    return np.array([np.fmin(*misfits)])
