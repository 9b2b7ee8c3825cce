"""A user's undelayed policy as the teacher of `dida`."""

import contextlib
import hashlib
import os
import secrets
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from baselines.learning.checkpoints import DATA_FILE
from baselines.learning.ground import Played
from baselines.policies.fitting import refuse_other_spaces
from baselines.policies.inspection import is_pair
from baselines.policies.plain_loop import PlainLoop
from baselines.policies.players import is_ours, prepare
from baselines.storage.fingerprints import digest
from baselines.tasks.gym_source import TRIAL_SEED
from baselines.tasks.gym_task import GymTask
from baselines.tasks.recorders import Recorder, ReturnRecorder, Step
from delay_gym import InputError, values
from delay_gym.values import Array

_FORMS = "a policy for the environment without delay: an object, a run's folder, a model's zip or module:object"


def path_of(teacher: object) -> Path | None:
    """Return the file or the folder that a teacher names, if it does."""
    paths = [Path(teacher), Path(f"{os.fspath(teacher)}.zip")] if isinstance(teacher, str | os.PathLike) else []
    return next((path.absolute() for path in paths if path.exists()), None)


def teacher_digest(teacher: object) -> str:
    """Return a text that changes with the teacher's files or code. Where we cannot be sure, it always changes."""
    if (path := path_of(teacher)) is None:
        found = digest(_found(teacher))
        return found.text if found.certain else secrets.token_hex()
    files = [each for each in [path, *sorted(path.rglob("*"))] if each.is_file() and each.name != DATA_FILE]
    return hashlib.sha256(b"".join(hashlib.sha256(each.read_bytes()).digest() for each in files)).hexdigest()


def _found(teacher: Any) -> Any:
    if path := path_of(teacher):
        # By its name, since agents are built on this folder.
        return values.import_object("teacher", "baselines:load_agent")(path)
    if isinstance(teacher, str) and ":" in teacher:
        teacher = values.import_object("teacher", teacher)
    if teacher is None:
        raise InputError(f"dida needs the option teacher here, {_FORMS}. Train one with sac, for example")
    if isinstance(teacher, str | os.PathLike):
        raise values.refuse("teacher", teacher, f"{_FORMS}; there is no such file")
    if isinstance(teacher, list) and is_pair(tuple(teacher)):
        return tuple(teacher)
    return teacher() if isinstance(teacher, type) else teacher


class _Replay(gymnasium.Env[Any, Any]):
    """An environment that shows the flat observations `rows` in turn, whatever is done."""

    rows: Array

    def __init__(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
        self.observation_space = observation_space
        self.action_space = action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._step = 0
        return self._shown(), {}

    def step(self, action: Any) -> Step:
        self._step += 1
        return self._shown(), 0.0, False, self._step >= len(self.rows), {}

    def _shown(self) -> Any:
        return spaces.unflatten(self.observation_space, self.rows[min(self._step, len(self.rows) - 1)])


class GymTeacher:
    """Plays the teacher through a replay of the arrivals, so that it keeps its wrappers and its memory."""

    def __init__(self, teacher: object, task: GymTask) -> None:
        policy = _found(teacher)
        bare = GymTask(task.source)
        with bare.opened() as env:
            seen, box = env.observation_space, env.action_space
            first = spaces.flatten(seen, env.reset(seed=TRIAL_SEED)[0])
        assert isinstance(box, spaces.Box)
        self._box = box
        self._replay = _Replay(spaces.flatten_space(seen) if is_ours(policy) else seen, self._box)
        self._replay.rows = np.array([first, first])
        try:
            profile = prepare(policy, bare).profile
            self._loop = PlainLoop(profile, self._recorder)
            with self._loop.opened() as env:
                refuse_other_spaces(profile, env, has_chunks=False)
            self._actions(self._replay.rows)
        except InputError as error:
            raise InputError(f"the teacher must play {task.env_id} without delay, but {error}") from error

    def _recorder(self) -> contextlib.AbstractContextManager[Recorder]:
        return contextlib.nullcontext(ReturnRecorder(self._replay, has_chunks=False, is_limited=True, record=True))

    def _actions(self, rows: Array) -> Array:
        self._replay.rows = rows
        # A teacher that draws its actions draws anew for other observations, and alike in a resumed run.
        seed = int.from_bytes(hashlib.sha256(rows.tobytes()).digest()[:4])
        actions = self._loop.score([seed]).trajectories["action"][0]
        if not np.isfinite(actions).all():
            raise InputError("the teacher gave an action that is not finite")
        return actions.reshape(len(rows), -1)

    def labels(self, played: Played) -> Array:
        """Return the teacher's action at each valid arrival, from −1 to 1."""
        actions = np.zeros(played.actions.shape)
        for index, rows in enumerate(played.arrivals.observations):
            if len(rows):
                actions[: len(rows), index] = self._actions(rows)
        low, high = np.ravel(self._box.low), np.ravel(self._box.high)
        return np.clip((2 * actions[played.valid] - high - low) / np.where(high > low, high - low, 1), -1, 1)
