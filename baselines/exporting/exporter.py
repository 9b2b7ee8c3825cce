"""`export`: makes a policy ready as scoring does, and has its format turn it into files."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from baselines.controllers import CONTROLLERS
from baselines.controllers.design import is_controller
from baselines.controllers.tunable import Tunable
from baselines.exporting import onnx
from baselines.exporting.linear import systems
from baselines.exporting.linear.reading import Program
from baselines.exporting.linear.writing import program_and_files
from baselines.policies.fitting import changes_between
from baselines.policies.inspection import profile_of
from baselines.policies.players import Terms, is_ours, prepare
from baselines.storage.handover import folder_of, hand_over
from baselines.tasks.choosing import task_in
from baselines.tasks.gym_task import GymTask
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Task
from delay_gym import InputError, values


@dataclass(frozen=True)
class Export:
    """What `export` returns: the `files` that it wrote, and for a controller two discrete systems of python-control.

    Their inputs and outputs are the arguments of `controller_step`, as the header describes them.
    """

    files: list[Path]
    _program: Program | None = field(default=None, repr=False)

    @property
    def system(self) -> Any:
        """A `StateSpace` for changes about a steady state, with the limits not reached and the estimator settled."""
        return systems.linear_system(self._controller())

    @property
    def limited_system(self) -> Any:
        """A `NonlinearIOSystem` that does all that the C code does. A state of 0 is a reset."""
        return systems.limited_system(self._controller())

    def _controller(self) -> Program:
        if self._program is None:
            raise InputError("only a linear controller is a system of python-control, and this is a trained agent")
        return self._program


def export(
    policy: Any,
    env: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Export:
    """Write a policy as C or ONNX that runs without this package.

    A linear controller, or `mpc` on a linear plant, becomes controller.h and controller.c in C99, and replay.c, which
    tests them. A trained agent becomes policy.onnx, and a note policy.md on how to build its observation; that needs
    the extra `onnx`. Nothing is written unless it gives the policy's own commands in a trial. See
    docs/reference/export.md.

    Args:
        policy: a controller or its name, a `Tunable`, or a system of python-control or SciPy. Or one of our learners'
            agents or a Stable-Baselines3 model, its path, or a pair of such a model and its wrapped environment.
        env: an environment or its id. A controller needs it. For an agent, None means the one that it was trained on.
        out: the folder for the files. With None, no files are written.
        options: the controller's options, such as those that `tune` returns. For a model's zip, `statistics`, as in
            `load_agent`.
        overwrite: whether to replace other files of these names.
        **settings: changes to the environment's settings.

    Returns:
        An object whose `files` are the paths that were written. For a controller it also has two discrete systems of
        python-control, with the inputs and outputs of `controller_step`. `system` is a `StateSpace` for changes about a
        steady state, with no limit reached and the estimator settled. `limited_system` does all that the C code does.

    Example:
        >>> import baselines
        >>> exported = baselines.export("pid", "DelayedDoubleIntegrator-v0", out="deploy")
        >>> sorted(path.name for path in exported.files)
        ['controller.c', 'controller.h', 'replay.c']
    """
    folder = None if out is None else folder_of(out)
    if isinstance(policy, Tunable) and env is not None:
        policy, options = PlantTask(env, settings).made_by(policy, options), None
    program = None
    files: Mapping[str, str | bytes]
    # Without an environment, a text that names nothing is more likely a mistyped path than a controller.
    is_name = isinstance(policy, str) and (policy in CONTROLLERS or (env is not None and is_ours(policy)))
    if is_name or is_controller(policy) or isinstance(policy, Tunable):
        if env is None:
            raise InputError("a controller is exported for an environment: give that as env")
        player = prepare(policy, _unchunked(PlantTask(env, settings)), options)
        assert player.controller
        program, files = program_and_files(player.controller, player.settings)
    else:
        files = _of_agent(policy, env, options, settings)
    return Export([] if folder is None else hand_over(folder, files, overwrite), program)


def _of_agent(
    policy: Any, env: Any, options: Mapping[str, Any] | None, settings: Mapping[str, Any]
) -> Mapping[str, str | bytes]:
    onnx.require(policy)
    if isinstance(policy, str | os.PathLike):
        from baselines.learning.agent import load_agent

        options = values.known_keys("option", options or {}, ["statistics"])
        policy = load_agent(policy, statistics=options.pop("statistics", None))
    own = profile_of(policy)
    if own.prediction:
        raise InputError("a PredictivePolicy holds a model, and cannot be exported: export the policy in it")
    if env is None and is_ours(own) and own.policy.recipe.env:
        env, settings = own.policy.recipe.env, {**own.policy.recipe.settings, **settings}
    if env is None and (env := own.trained_on) is None:
        raise InputError("the policy does not say what it was trained on: give that environment as env")
    task, wrapped = (PlantTask(env, settings), None) if is_ours(own) and own.trained_on else task_in(env, settings)
    player = prepare(own, _unchunked(task), options, Terms(wrapped, record=isinstance(task, GymTask)))
    # The door has warned for a policy that states its settings. The rig would get another's commands at another scale.
    before = None if own.stated_settings or player.task else own.trained_on
    if before and (changes := "; ".join(changes_between(before, player.settings))):
        warnings.warn(f"the model is exported for other settings than it was trained on: {changes}", stacklevel=3)

    from baselines.exporting.onnx.writing import files_of

    return files_of(player)


def _unchunked(task: Task) -> Task:
    if chunk := task.given.get("chunk"):
        allowed = "none in an export: the rig would also need the code that plays a chunk, which is not written"
        raise values.refuse("chunk", chunk, allowed)
    return task
