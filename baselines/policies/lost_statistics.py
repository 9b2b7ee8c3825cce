"""Notices a Stable-Baselines3 model that was trained on normalised observations and has lost the statistics.

A model keeps its last training observation. Behind a `VecNormalize` it also keeps an original one, and an off-policy
model does so in any case. These two are all the evidence that there is.
"""

import math
import warnings
from typing import Any

import numpy as np

from baselines.policies.inspection import is_sb3_network
from delay_gym import InputError, Settings
from delay_gym.settings.layout import observation_layout, observation_size
from delay_gym.values import Array

_REMEDY = (
    "give them with load_agent(zip, statistics='vecnormalize.pkl') or --option LABEL.statistics=FILE, or pass as env "
    "the environment with its wrappers"
)
# Where a VecNormalize clips by default, so this value may be either's.
_CLIPPED = 10
# The misfit of an observation that is surely our environment's own, and of one that surely is not.
_FITS, _MISFITS = 1e-5, 1e-3


def has_statistics(layer: object) -> bool:
    return "obs_rms" in vars(layer)


def check_statistics(model: Any, settings: Settings | None) -> None:
    """Refuse a model that needs statistics and plays without any, and warn if it may.

    With `settings`, the task is one of ours, whose observations can be recognised.
    """
    if is_sb3_network(model):
        lack = "a network without its model does not tell whether it was trained behind a VecNormalize"
        _warn(f"{lack}: give the model, or the pair (network, env) with the wrappers of its training")
        return
    is_on_policy = getattr(model, "replay_buffer_class", None) is None
    normalised = _was_normalised(model, settings)
    if normalised:
        raise InputError(f"the model was trained behind a VecNormalize, whose statistics it does not hold: {_REMEDY}")
    if normalised is False:
        _warn_of_other_wrapper(model._last_obs, settings)
    elif model._last_obs is None and settings is not None:
        # It was attached to another environment, which dropped the observation that would tell.
        advice = f"load it without env=, which lets us check, or {_REMEDY}"
        if is_on_policy and model.get_vec_normalize_env() is None:
            raise InputError(f"the model was trained behind a VecNormalize, and is now attached to none: {advice}")
        _warn(f"the model may have been trained behind a VecNormalize of its observations: {advice}")
    elif is_on_policy:
        _warn(f"the model was trained behind a VecNormalize; if that normalised observations, {_REMEDY}")
    else:
        _warn(f"this off-policy model does not tell whether it was trained behind a VecNormalize; if it was, {_REMEDY}")


def surely_saw_raw_observations(model: Any, settings: Settings) -> bool:
    has_learned = getattr(model, "_last_obs", None) is not None and model.num_timesteps
    return bool(has_learned) and _was_normalised(model, settings) is False


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=3)


def _was_normalised(model: Any, settings: Settings | None) -> bool | None:
    """Return whether a `VecNormalize` changed the model's observations, or None if the evidence does not tell."""
    last, original = model._last_obs, model._last_original_obs
    if original is None:
        return False
    if last is None or isinstance(last, dict) != isinstance(original, dict):
        return None
    pairs = [(last[key], original.get(key, np.nan)) for key in last] if isinstance(last, dict) else [(last, original)]
    if all(_is_raw(*pair) for pair in pairs):
        return False
    # Normalising makes single precision.
    if any(getattr(raw, "dtype", None) == np.float64 and seen.dtype == np.float32 for seen, raw in pairs):
        return True
    return None if settings is None else _breaks_the_reference(last, original, settings)


def _is_raw(last: Any, original: Any) -> bool:
    """Return whether an observation shows what normalising would have wiped out.

    That is another type than single precision, an exact 0, or a value of the original, such as a set-point or a command
    that has moved on by one place.
    """
    if last.dtype != np.float32:
        return True
    # A frame stack outside the normaliser pads with zeros, and has the newest frame last.
    newest = last[:, -original.shape[1] :] if last.ndim == np.ndim(original) == 2 else last
    if newest.shape != np.shape(original):
        return False
    telling = newest[(newest != 0) & (np.abs(newest) != _CLIPPED)]
    is_zero = (newest == 0) & (original != 0)
    return bool(np.array_equal(newest, original) or is_zero.any() or np.isin(telling, original).any())


def _breaks_the_reference(last: object, original: object, settings: Settings) -> bool | None:
    """Return whether the relations between the reference's values hold in the original, and not in the last."""
    seen, raw = _rows(last, settings), _rows(original, settings)
    # Past actions, a time feature and a controller's proposal are appended, and leave the observation in front.
    if raw is None and (front := _front(original, settings)) is not None and _misfit(front, settings) < _FITS:
        seen, raw = _front(last, settings), front
    if seen is None:
        return None
    if raw is not None and _misfit(seen, settings) > _MISFITS + 100 * _misfit(raw, settings):
        return True
    return False if _misfit(seen, settings) < _FITS else None


def _warn_of_other_wrapper(last: object, settings: Settings | None) -> None:
    """Warn of what may be a normaliser that leaves no trace in the model, such as Gymnasium's."""
    if settings is None or getattr(settings.reference, "kind", None) != "sine":
        return
    if (seen := _rows(last, settings)) is not None and _misfit(seen, settings) > _MISFITS:
        _warn(
            "the model's last training observation is not one that this task gives: it was trained on another "
            f"reference, or behind a wrapper. If that normalised, its statistics are needed: {_REMEDY}"
        )


def warn_if_blank(layers: list[Any]) -> None:
    """Warn of a normaliser that was made anew. It plays frozen, so it does not normalise as in training."""
    for layer in filter(has_statistics, layers):
        parts = layer.obs_rms.values() if isinstance(layer.obs_rms, dict) else [layer.obs_rms]
        if all(_is_blank(each, getattr(layer, "num_envs", 1)) for each in parts):
            warnings.warn(
                f"the wrapper {type(layer).__name__} has learned no statistics, and learns none while it is scored: "
                "give the one from the training, for example with VecNormalize.load",
                stacklevel=2,
            )


def _is_blank(moments: Any, width: int) -> bool:
    """Return whether they are as made, or after one reset. Moments that were assigned by hand come without a count."""
    count = getattr(moments, "count", math.inf)
    return bool(count < width + 1 and (count >= 1 or (not np.any(moments.mean) and np.all(moments.var == 1))))


def _rows(observation: object, settings: Settings) -> Array | None:
    size = observation_size(observation_layout(settings))
    fits = isinstance(observation, np.ndarray) and observation.ndim == 2 and observation.shape[1] % size == 0
    return np.asarray(observation, float)[:, -size:].T if fits else None


def _front(observation: object, settings: Settings) -> Array | None:
    size = observation_size(observation_layout(settings))
    return _rows(observation[..., :size], settings) if isinstance(observation, np.ndarray) else None


def _misfit(rows: Array, settings: Settings) -> float:
    """Return how far the first channel is from a sine, or from leading to the reference ahead. NaN says nothing."""
    layout = observation_layout(settings)
    lead = settings.nominal_model.delay
    r, first, second, third = rows[layout["reference"]][:: settings.plant.channels]
    ahead = rows[layout["reference_ahead"]][:: settings.plant.channels]

    def gap(one: Array, other: Array) -> float:
        return np.abs(one - other).sum() / (np.abs(one) + np.abs(other)).sum()

    rise = lead / 2 * (first + ahead[1]) + lead**2 / 10 * (second - ahead[2]) + lead**3 / 120 * (third + ahead[3])
    with np.errstate(invalid="ignore"):
        # A normalised sine still has one frequency, but no longer the same amplitude now and ahead.
        frequency = gap(r * third, first * second)
        amplitude = gap(first**2 - r * second, ahead[1] ** 2 - ahead[0] * ahead[2])
        return float(np.fmin(np.maximum(frequency, amplitude), gap(ahead[0] - r, rise)))
