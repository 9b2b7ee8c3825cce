"""Exact stability of the sampled loop."""

from collections.abc import Mapping
from typing import Any

from baselines.controllers.linear_model import warn_of_analysis
from baselines.stability.closed_loop import radius_of, stand_in
from baselines.stability.margins import task_for
from baselines.tasks.plant_task import DEFAULT_ENV


def spectral_radius(
    name: Any, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """Return the factor by which the slowest mode of the sampled loop changes per sample.

    All limits are taken as not reached, and a nonlinear plant is linearised, with a warning. The controller pays its
    own computation delay, as in `evaluate`, and believes the `nominal` settings. docs/reference/stability.md says which
    loops can be analysed.

    Args:
        name: a controller with a linear law: its name or class, a controller object, a `Tunable`, or a system of
            python-control or SciPy.
        env: an environment or its id.
        options: the controller's options, such as those that `tune` returns. None means its defaults.
        **settings: changes to the environment's settings.

    Returns:
        The spectral radius, which is below 1 for a stable loop. At exactly 1 a mode stays as it is, as with more inputs
        than sensors. If the settings have ranges, it is the largest at their corners, middle and 14 points between.

    Example:
        >>> import baselines
        >>> round(baselines.spectral_radius("truncated", system_delay=0.3), 3)
        0.978
    """
    task = task_for(name, env, settings)
    design = task.design_of(name, options)
    charged = task.settings_for(design)
    radius = radius_of(stand_in(design, charged), charged)
    warn_of_analysis(charged.nominal_model)
    return radius
