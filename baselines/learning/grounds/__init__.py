"""Each kind of task as a learner meets it."""

from typing import Any

from baselines.learning.ground import TrainingGround
from baselines.learning.grounds.gym import GymGround
from baselines.learning.grounds.plant import PlantGround
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.task import Task


def ground_for(task: Task) -> type[TrainingGround[Any]]:
    return PlantGround if isinstance(task, PlantTask) else GymGround
