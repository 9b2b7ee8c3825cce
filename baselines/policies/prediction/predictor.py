"""The predictor in other people's environments. Times are in steps, from the start of the episode."""

import copy
import math
import warnings
from typing import Any, NamedTuple

import gymnasium
from gymnasium.spaces import unflatten

from baselines.policies.prediction.modelling import Prediction, model_for
from baselines.policies.prediction.timing import between, instant, lead_of, lost_entries, seconds_to_predict, timed
from baselines.tasks.environments import stack_of
from baselines.tasks.gym_source import Env
from baselines.tasks.recorders import Recorder, Step
from delay_gym import InputError
from delay_gym.wrappers import DelayAction, DelayMujoco
from delay_gym.wrappers.actions import checked_action
from delay_gym.wrappers.channel import Piece, rounded_up
from delay_gym.wrappers.parts import Part, merged


class _Reading(NamedTuple):
    time: float
    part: Part | None  # None stands for all that is in no part
    observation: Any


def delay_in(env: Env) -> DelayAction | DelayMujoco | None:
    """Return the environment's delay wrapper, which must be its outermost."""
    layers = [each for each in stack_of(env).layers if not isinstance(each, Recorder)]
    if any(isinstance(each, DelayAction | DelayMujoco) for each in layers[1:]):
        name = type(layers[0]).__name__
        raise InputError(
            f"the predictor must lie right around the only delay wrapper, but {name} lies there: pass env without it. "
            "A wrapper of the policy's goes outside the predictor, as in the pair (policy, env)"
        )
    return layers[0] if layers and isinstance(layers[0], DelayAction | DelayMujoco) else None


class Predictor(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Replaces each observation by the one that is predicted for the next action's arrival.

    It knows the observations, the actions and the stated delays, and takes a random delay for its mean.
    """

    def __init__(self, env: Env, how: Prediction) -> None:
        super().__init__(env)
        if (wrapper := delay_in(env)) is None:
            raise InputError("env states no delay to predict over: put it in a DelayMujoco or a DelayAction first")
        self._how = how
        self._stated = stated = wrapper.stated
        self._layout = wrapper.layout
        neutral = vars(wrapper)["_saved_kwargs"]["neutral_action"]
        # The wrapper would read the pose to hold from the live environment.
        self._neutral_for = None if isinstance(neutral, str) and neutral == "hold" else wrapper.neutral_for
        self._model = model_for(wrapper.env, stated, how)
        self._delay = stated.action_delay()
        self._lead = lead_of(self._delay, self._model.cuts)
        self._ages = stated.measurement_delays()
        self._is_needed = bool(self._lead or any(self._ages.values()))
        self.observation_space = stated.observation_space
        if (chunks := stated.chunks) and (lost := lost_entries(chunks.chunk, stated.every, self._lead)):
            warnings.warn(
                f"a chunk counts from its observation, so the last {lost} of the entries that the policy plans from "
                "the arrival are never played: give starts='arrival', or raise chunk.length by as many",
                stacklevel=2,
            )

    @property
    def seconds(self) -> float:
        """The time that a prediction takes, if that is added to the stated delay."""
        return seconds_to_predict(self._stated, self._model.frames, self._model.cuts, self._how.time_per_step)

    def remade_around(self, env: Env) -> Env:
        return Predictor(env, self._how) if delay_in(env) else env

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        shown, info = self.env.reset(seed=seed, options=options)
        observation = self._parsed(shown)[0]
        model = self._model
        model.reset()
        model.correct(observation)
        neutral = model.hold(self._neutral_for(observation) if self._neutral_for else "hold")
        self._channel = self._stated.channel(neutral, self._delay if model.cuts else 0.0)
        self._now = 0
        # The model at the latest instant up to which all parts have been read, and all that has happened since.
        self._known = 0.0, model.saved()
        self._readings: list[_Reading] = []
        self._pieces: dict[int, list[Piece]] = {}
        return self._predicted(shown), info

    def step(self, action: Any) -> Step:
        chunks = self._stated.chunks
        if chunks:
            action = timed(checked_action(chunks.space, "action", action), chunks.space, chunks.chunk, self._lead)
        shown, reward, terminated, truncated, info = self.env.step(action)
        if self._is_needed:
            self._channel.send(self._packet(action), self._delay)
            for _ in range(self._stated.every):
                self._pieces[self._now] = self._channel.step()
                self._now += 1
        return self._predicted(shown), reward, terminated, truncated, info

    def _packet(self, action: Any) -> Any:
        if not self._stated.chunks:
            return self._model.control(action)
        return [*map(self._model.control, action)] if self._model.cuts else action

    def _parsed(self, shown: Any) -> tuple[Any, dict[Part, float]]:
        """Return the environment's own observation, and each part's age: as shown, or else as stated."""
        layout = self._layout
        if not layout.appends:
            return copy.deepcopy(shown), self._ages
        ages = dict(zip(layout.aged, shown[layout.ages].tolist(), strict=False))
        observation = unflatten(self.observation_space, shown[layout.observation].copy())
        return observation, {part: ages.get(part, age) for part, age in self._ages.items()}

    def _predicted(self, shown: Any) -> Any:
        observation, ages = self._parsed(shown)
        if not self._is_needed:
            return observation
        model = self._model
        time, saved = self._known
        newest = [
            _Reading(max(instant(self._now - (age if model.cuts else float(rounded_up(age)))), time), part, observation)
            for part, age in ages.items()
        ]
        oldest = min(each.time for each in newest)
        if any(part.index is not None for part in ages):
            newest.append(_Reading(self._now, None, observation))
        readings = sorted([*self._readings, *newest], key=lambda each: each.time)
        pieces = self._pieces | self._in_flight()
        model.restore(saved)
        for reading in readings:
            self._move(pieces, time, time := reading.time)
            model.correct(self._with(reading))
            if time == oldest:
                self._known = time, model.saved()
        self._move(pieces, time, instant(self._now + self._lead))
        self._readings = [each for each in readings if each.time > oldest]
        self._pieces = {step: each for step, each in self._pieces.items() if step + 1 > oldest}
        return copy.deepcopy(model.observe())

    def _with(self, reading: _Reading) -> Any:
        """Return the model's observation with what the reading shows."""
        if reading.part is None:
            return merged(reading.observation, [(part, self._model.observe()) for part in self._ages])
        if reading.part.index is None:
            return reading.observation
        return merged(self._model.observe(), [(reading.part, reading.observation)])

    def _in_flight(self) -> dict[int, list[Piece]]:
        """Return the pieces of the steps to come, as far as the next action's arrival."""
        # The chunks' settings hold a space, which is slow to copy.
        ahead = copy.deepcopy(self._channel, {id(self._stated.chunks): self._stated.chunks})
        return {self._now + step: ahead.step() for step in range(math.ceil(self._lead))}

    def _move(self, pieces: dict[int, list[Piece]], start: float, end: float) -> None:
        for step in range(math.floor(start), math.ceil(end)):
            if part := between(pieces[step], start - step, end - step):
                self._model.advance(part)
