"""Exact stability of the sampled loop."""

from collections.abc import Mapping
from typing import Any

from baselines.controllers import name_and_options
from baselines.controllers.linear_model import warn_of_linearisation
from baselines.stability.closed_loop import radius_of
from baselines.tasks.task import DEFAULT_ENV, Task


def spectral_radius(
    name: Any, env: Any = DEFAULT_ENV, *, options: Mapping[str, Any] | None = None, **settings: Any
) -> float:
    """The factor by which the slowest mode of the loop changes per sample: below 1 is stable.

    `name` is a controller with a linear law, and `options` its options; or it is a system of python-control or SciPy.
    `env` is an id or an environment, which `settings` change.

    The command limit is taken as not reached. The controller pays its own Δc, as in `evaluate`, and believes the
    `nominal` settings. The link and parameters must be fixed. A nonlinear plant is linearised, with a warning.
    """
    name, options = name_and_options(name, options)
    charged = Task(env, settings).settings_for(name, options)
    radius = radius_of(name, charged, options)
    warn_of_linearisation("the analysis", charged.nominal_model.tracking)
    return radius
