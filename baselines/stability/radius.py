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
    """Return the factor by which the slowest mode of the loop changes per sample: below 1 is stable.

    `name` is a controller with a linear law: its name or class with `options`, an object, or a system of
    python-control or SciPy.
    `env` is an id or an environment, which `settings` change.

    The command limit is taken as not reached. The controller pays its own Δc, as in `evaluate`, and believes the
    `nominal` settings. With ranges it is the largest at their corners and middle.
    A nonlinear plant is linearised, with a warning.
    """
    task = task_for(name, env, settings)
    design = task.design_of(name, options)
    charged = task.settings_for(design)
    radius = radius_of(stand_in(design, charged), charged)
    warn_of_analysis(charged.nominal_model)
    return radius
