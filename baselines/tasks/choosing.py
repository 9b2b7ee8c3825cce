"""The one place that tells our own environments from all others."""

from collections.abc import Mapping, Sequence
from typing import Any

from baselines.tasks.environments import stack_of
from baselines.tasks.gym_source import GymSource, is_gym_env
from baselines.tasks.gym_task import GymTask
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Task
from delay_gym import InputError, values


def task_in(env: Any, settings: Mapping[str, Any]) -> tuple[Task, Any]:
    """Return the task that an environment or an id sets, and the environment if it has wrappers for the policies.

    The wrappers of somebody else's environment are part of its task. Ours is stated by its settings alone.
    """
    if isinstance(env, GymTask):
        return env.changed(**settings), None
    if is_gym_env(env):
        return GymTask(GymSource(env), settings), None
    if isinstance(env, str | Task) or not (stack := stack_of(env)).active:
        return PlantTask(env, settings), None
    stack.refuse_cut()
    return PlantTask(stack.settings, settings), env


def with_model(task: Task, who: str) -> PlantTask:
    """Return the task if it offers a model, as `who` needs, and refuse it otherwise."""
    if isinstance(task, PlantTask):
        return task
    raise InputError(
        f"{who} needs the plant's equations, which only delay_gym's own environments offer. In {task.env_id} you can "
        "evaluate, compare and sweep policies of your own: a trained network, its zip, a function, or module:object. "
        "You can also train ppo, sac, td3, bpql and dida there, as they are or with -measured"
    )


def tasks_in(envs: Sequence[Any], settings: Mapping[str, Any]) -> dict[str, Task]:
    """Return the tasks that the same settings give in several environments, by their ids."""
    if not envs or not all(isinstance(each, str) for each in envs) or len(set(envs)) < len(envs):
        raise values.refuse("env", envs, "an environment, an id, or a list of different ids")
    tasks = {each: task_in(each, settings)[0] for each in envs}
    if len(set(map(type, tasks.values()))) > 1:
        raise InputError(f"env={envs}: ours are ranked by score and others by return, so compare them apart")
    return tasks
