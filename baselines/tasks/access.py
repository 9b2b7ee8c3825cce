"""Who may know what: the model that controllers are designed on, and the world in which tuning and training play."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np

from baselines.storage.files import plain
from baselines.tasks.plant_task import PlantTask, is_plain
from baselines.tasks.task import Given, Task
from delay_gym import InputError, Settings, values
from delay_gym.settings.delays import Delay
from delay_gym.settings.layout import observation_layout
from delay_gym.settings.time import ROUNDING

Access = Literal["model", "truth"]


class Knowledge(NamedTuple):
    """What a policy was given before it was scored. None stands for what we cannot tell."""

    # The model that it was designed on: "true", "nominal" if that is not the truth, or "none".
    model: str | None = None
    # Where it was tuned or trained: "truth", "model" if that is not the truth, or "none".
    practice: str | None = None
    true_states: bool | None = None
    gradients: bool | None = None
    # All that its candidates played.
    tuning_episodes: int | None = None


def checked_access(access: object, task: Task) -> Access | None:
    if access is None:
        return None
    chosen = values.choice("access", access, get_args(Access))
    if not isinstance(task, PlantTask):
        raise values.refuse("access", access, f"left out in {task.env_id}, which states no model apart from the truth")
    return cast(Access, chosen)


def told_settings(task: Task, access: Access | None) -> Given:
    """Return the changes to a task's settings that tell its policies what they may know."""
    return {"nominal": {}} if access == "truth" and isinstance(task, PlantTask) and task.settings().nominal else {}


def practice_task(task: Task, access: Access | None) -> Task:
    """Return the task in which tuning and training play."""
    if access == "model" and isinstance(task, PlantTask) and has_wrong_model(task):
        return _model_as_truth(task)
    return task.changed(**told_settings(task, access))


def model_in(task: Task) -> str:
    """Return the `Knowledge.model` of a controller that is designed for the task."""
    return "nominal" if has_wrong_model(task) else "true"


def practice_in(task: Task, access: Access | None) -> str:
    """Return the `Knowledge.practice` of a policy that is tuned or trained for the task."""
    return "model" if access == "model" and has_wrong_model(task) else "truth"


def has_wrong_model(task: Task) -> bool:
    """Return whether `nominal` says something other than the truth."""
    if not isinstance(task, PlantTask) or not (settings := task.settings()).nominal:
        return False
    truth = settings.compact()
    believed = truth["nominal"]
    if "plant" in believed and not _is_same_source(believed["plant"], truth["plant"]):
        return True
    told = task.settings(nominal={}).nominal_model
    model = settings.nominal_model
    return (model.uncertainty, model.plant.parameters) != (told.uncertainty, told.plant.parameters) or not np.allclose(
        model.system_delay, told.system_delay, rtol=ROUNDING, atol=0
    )


def _is_same_source(first: object, second: object) -> bool:
    return first is second or (is_plain(first) and is_plain(second) and plain(first) == plain(second))


def _model_as_truth(task: PlantTask) -> PlantTask:
    """Return the task as its policies believe it to be: with the same costs, limits, actions and observations."""
    settings = task.settings()
    truth, model = settings.compact(), settings.nominal_model
    believed = truth["nominal"]
    given = task.given | {"max_error": truth["max_error"], "command_weight": truth["command_weight"]}
    if "plant" in believed:
        # The model's own defaults must not fill in what the task has left to the plant's.
        given = {name: value for name, value in truth.items() if name != "computation_delay"}
        given |= {"error_weights": model.error_weights, "parameters": {}} | _computation(task, settings)
    given |= believed | {"nominal": {}}
    if "parameters" in believed and "plant" not in believed:
        given["parameters"] = truth["parameters"] | believed["parameters"]
    if "system_delay" in believed:
        given["system_delay"] = _believed_delay(settings)
    try:
        world = PlantTask(settings=given)
        if not np.array_equal(world.settings().true_model.centre, model.centre):
            # An action must stand for the same command, although the model rests at another.
            world = world.changed(command_range=np.hstack(model.limits).tolist())
    except InputError as error:
        raise InputError(f'access="model" plays the nominal model as if it were the truth, but: {error}') from error
    if observation_layout(world.settings()) != observation_layout(settings):
        raise InputError(
            'access="model" cannot be given here: in the nominal model a policy would get other observations than in '
            'the truth. Give observation="measured" or "predicted", whose size does not follow the delay'
        )
    return world


def _computation(task: PlantTask, settings: Settings) -> Given:
    """Return the task's computation delay, unless the model leaves it to the same default."""
    name = "computation_delay"
    if name not in task.given and settings.plant.defaults.get(name) == settings.model_plant.defaults.get(name):
        return {}
    return {name: task.hardware.to_dict() if task.hardware else settings.computation_delay}


def _believed_delay(settings: Settings) -> object:
    """Return the `system_delay` that has the believed mean. What is drawn keeps its spread, unless that is stated."""
    believed = values.each_channel(settings.nominal["system_delay"], settings.plant.inputs)
    delays: list[Any] = []
    for stated, true, own in zip(settings.stated_system_delays, settings.system_delays, believed, strict=True):
        shift = values.midpoint(own) - values.midpoint(true) - settings.mean_extra_delay
        if not isinstance(stated, Delay):
            stated = Delay(*values.low_high(stated), per_episode=True)
        if isinstance(own, tuple):
            if not stated.per_episode:
                allowed = 'one time with access="model", since each command draws its own delay around it'
                raise values.refuse("nominal.system_delay", own, allowed)
            stated, shift = Delay(*own, per_episode=True), -settings.mean_extra_delay
        if stated.low + shift < -ROUNDING * settings.period:
            allowed = f'longer by {-stated.low - shift:.3g} s, or with access="model" the delays around it go below 0'
            raise values.refuse("nominal.system_delay", own, allowed)
        stated = stated.shifted(max(shift, -stated.low))
        delays.append(stated.low if stated.is_fixed else stated.to_dict())
    is_per_input = any(isinstance(each, Mapping) for each in (settings.system_delay, settings.nominal["system_delay"]))
    return {"per_input": delays} if is_per_input else delays[0]
