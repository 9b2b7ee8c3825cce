"""Keeps the policy that a user's training returns, and opens it again if that is seen to give the same policy."""

import contextlib
import io
import pickle
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import cloudpickle

from baselines.policies.lost_statistics import has_statistics
from baselines.policies.players import Player
from baselines.storage.files import read_record, timestamp, write_record, write_whole
from baselines.tasks.copies import is_sb3_model
from baselines.tasks.environments import is_vec_normalize
from baselines.tasks.seeds import VALIDATION_EPISODES

TRAINING_FILE = "training.json"
_MODEL, _STATISTICS, _PICKLE = "model.zip", "vecnormalize.pkl", "policy.pkl"
_TRIAL = VALIDATION_EPISODES[:2]
AsPlayer = Callable[[Any], Player]


def begin(run: Path, about: Mapping[str, object]) -> None:
    """Empty the folder, and say in it which training it is for."""
    shutil.rmtree(run, ignore_errors=True)
    write_record(run / TRAINING_FILE, about)


def write(run: Path, policy: Any, player: Player, as_player: AsPlayer, record: Mapping[str, object]) -> None:
    """Save an SB3 model in its own format, and pickle what that does not hold. A policy that is neither is not kept."""
    own = player.profile
    if is_sb3_model(own.policy):
        with contextlib.suppress(Exception):
            own.policy.save(file := io.BytesIO())
            write_whole(run / _MODEL, file.getvalue())
            for layer in own.wrappers:
                if is_vec_normalize(layer) and has_statistics(layer):
                    write_whole(run / _STATISTICS, pickle.dumps(layer))
    with warnings.catch_warnings(action="ignore"):
        played = _trial(player)
        file_name = _MODEL if _plays_as(run, _MODEL, as_player, played) else None
        if file_name is None:
            with contextlib.suppress(Exception):
                write_whole(run / _PICKLE, cloudpickle.dumps(policy))
            file_name = _PICKLE if _plays_as(run, _PICKLE, as_player, played) else None
    if file_name != _PICKLE:
        (run / _PICKLE).unlink(missing_ok=True)
    finished = {**record, "policy": file_name, "trial": played, "made": timestamp()}
    write_record(run / TRAINING_FILE, read_record(run / TRAINING_FILE) | finished)


def read(run: Path, as_player: AsPlayer) -> tuple[Player, dict[str, Any]] | None:
    """Return the stored player and the record of its training, or None unless it plays as it did when it was saved."""
    try:
        record = read_record(run / TRAINING_FILE, ["policy", "trial", "seconds", "leaked", "curve", "made"])
        player = as_player(_opened(run, record["policy"]))
        return (player, record) if _trial(player) == record["trial"] else None
    except Exception:
        return None


def _opened(run: Path, file_name: str) -> Any:
    if file_name == _PICKLE:
        return pickle.loads((run / _PICKLE).read_bytes())
    from baselines.learning.agent import load_agent

    return load_agent(run / file_name, statistics=run / _STATISTICS if (run / _STATISTICS).exists() else None)


def _plays_as(run: Path, file_name: str, as_player: AsPlayer, played: list[object]) -> bool:
    try:
        return (run / file_name).exists() and _trial(as_player(_opened(run, file_name))) == played
    except Exception:
        return False


def _trial(player: Player) -> list[object]:
    """Return what must be the same of a policy that is opened again: how it plays, and what is said of it."""
    own = player.profile
    return [player.score(_TRIAL).signature(), own.training_steps, own.privileged, player.sees_truth, player.operations]
