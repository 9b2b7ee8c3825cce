"""A batch of episodes. The single environment, the vector one and the evaluation all run on this."""

import copy
import hashlib
import math
import numbers
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from delay_gym import limits, values
from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.bound import BoundFunction, functions_in
from delay_gym.compiling.callbacks import FAILURES, JIT, Callback, raise_failure
from delay_gym.compiling.kernels import announce_compiling, entry_point
from delay_gym.compiling.records import Flags, Packed
from delay_gym.compiling.transposing import Floats
from delay_gym.plants.flows.solver import raise_fault
from delay_gym.settings import Settings
from delay_gym.settings.parsers import episode_delays
from delay_gym.simulation.draws import first_counters
from delay_gym.simulation.seed_listeners import announce_seeds
from delay_gym.simulation.step import BAD_ACTION, FAULT, Simulation, run, write_rows
from delay_gym.values import Array, InputError


@dataclass(frozen=True)
class Readings:
    """The true values after the latest call, a column per environment. The next call overwrites them."""

    step: NDArray[np.int32]
    time: Array
    starting: Flags
    state: Array  # x, then η of each path
    output: Array  # what the sensors read, in its first rows
    target: Array
    error: Array
    distance_squared: Array
    cost: Array
    reward: Array
    terminated: Flags
    truncated: Flags
    reference: Array
    # This episode's draws, and the latest command's.
    system_delay: Array
    path_delay: Array  # what each path adds to it and to `command_delay`, if they differ
    parameters: Array
    rate: Array
    gain: Array
    force: Array
    command_delay: Array
    coming_load: Array
    stale_time: Array  # with chunks, how long the first input has been without a fresh entry
    loaded_piece: NDArray[np.int64]  # of the latest period, if there is a load step


class Simulator:
    """A batch of episodes.

    With `restart_finished`, a step starts a new episode in the environments whose episode had ended.

    A step is one period, so a decision with a chunk may take several; `step_limit` counts decisions. `observation`
    has a row per environment, and is written whenever a decision is due, unless the call is given an `out`.
    """

    def __init__(
        self, settings: Settings, num_envs: int, *, step_limit: int | None = None, restart_finished: bool = False
    ) -> None:
        self.settings = settings
        self.running = False
        self.num_envs = values.whole("num_envs", num_envs, 1, limits.ENVIRONMENTS)
        self.step_limit = min(step_limit or settings.decisions, settings.decisions)
        periods = min(self.step_limit * settings.every, settings.steps)
        self._sim = sim = Simulation.allocate(settings, Allocator(self.num_envs), periods, restart_finished)
        # Kept here, so that a copy of the simulator knows its own copies of them.
        self._dynamics = settings.plant.dynamics.function, settings.model_plant.dynamics.function
        self._seeded = np.zeros(self.num_envs, bool)
        self.observation: Floats = np.zeros((self.num_envs, len(sim.observation.sources)), np.float32)
        self.now = Readings(
            step=sim.episodes.step,
            time=sim.episodes.time,
            starting=sim.episodes.starting,
            state=sim.body.motion.state,
            output=sim.sensor.true.values,
            target=sim.reference.now.target,
            error=sim.objective.error,
            distance_squared=sim.objective.distance_squared,
            cost=sim.objective.cost,
            reward=sim.objective.reward,
            terminated=sim.objective.terminated,
            truncated=sim.objective.truncated,
            reference=sim.reference.now.values,
            system_delay=sim.link.delays.system_delay,
            path_delay=sim.link.delays.path_delay,
            parameters=sim.body.motion.parameters,
            rate=sim.body.motion.rate,
            gain=sim.body.motion.gain,
            force=sim.body.motion.force,
            command_delay=sim.link.delays.latest,
            stale_time=sim.link.chunks.stale_time,
            coming_load=sim.body.coming_load,
            loaded_piece=sim.link.loaded_piece,
        )
        self._connect()

    def _connect(self) -> None:
        announce_compiling(run)
        self._packed = Packed(self._sim)
        self._run = entry_point(run, (self._packed.type, numba.boolean, numba.float32[:, ::1]))
        if not JIT:
            self._run = np.errstate(all="ignore")(self._run)
        self._functions = functions_in(self._sim)
        self._changeable = [each for each in self._functions if each.function.origin == "user"]
        self._action = np.moveaxis(self._sim.link.action.reshape(*self.settings.action_shape, -1), -1, 0)
        self._write_rows: Callable[[object, Array, Array], None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_packed", "_run", "_write_rows")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._connect()

    def reset(
        self,
        seeds: Sequence[int | None] | None = None,
        mask: Flags | None = None,
        state: ArrayLike | None = None,
        out: Floats | None = None,
        system_delay: object = None,
    ) -> int:
        """Start an episode in the environments of `mask`: a seed's first, or else their next.

        A `state` or a `system_delay`, for all environments or for each, replaces the one that they would draw.
        """
        episodes = self._sim.episodes
        if mask is not None and not self.running and not mask.all():
            raise ResetNeeded("reset all environments once before using reset_mask")
        start = None if state is None else _checked_state(state, self.num_envs, len(self.now.state))
        given_delays = None if system_delay is None else self._checked_delays(system_delay)
        chosen = slice(None) if mask is None else mask
        if seeds is not None:
            given = {i: seed for i in np.arange(self.num_envs)[chosen].tolist() if (seed := seeds[i]) is not None}
            seeded = list(given)
            episodes.counter[seeded] = first_counters(np.array(list(map(_seed_bits, given.values())), np.uint64))
            self._seeded[seeded] = True
            announce_seeds(list(given.values()))
        if not self.running:
            fresh = ~self._seeded
            episodes.counter[fresh] = np.frombuffer(secrets.token_bytes(8 * int(fresh.sum())), np.uint64)
            self._seeded[:] = True
        episodes.starting[:] = True if mask is None else mask
        self._sim.body.state_given[0] = start is not None
        if start is not None:
            self._sim.body.motion.state[:, chosen] = start.T[:, chosen]
        delays = self._sim.link.delays
        if given_delays is not None:
            delays.is_given[0] = True
            rows = delays.input_delay if len(delays.input_delay) else delays.system_delay[None]
            rows[:, chosen] = given_delays[:, chosen]
        try:
            return self._advance(False, out)
        finally:
            self._sim.body.state_given[0] = delays.is_given[0] = False

    def _checked_delays(self, given: object) -> Array:
        settings = self.settings
        listed = given if values.is_sequence(given) else [given]
        if values.is_sequence(given) and len(given) != self.num_envs:
            allowed = "one time" + f", or one for each of the {self.num_envs} environments" * (self.num_envs > 1)
            raise values.refuse("options['system_delay']", given, allowed)
        stated = settings.stated_system_delays, isinstance(settings.system_delay, Mapping), settings.clock
        rows = np.transpose([episode_delays(each, *stated) for each in listed])
        return np.broadcast_to(rows, (len(rows), self.num_envs))

    def step(self, action: ArrayLike, shape: tuple[int, ...], out: Floats | None = None) -> int:
        """Advance one period, and return how many episodes have ended. A bad action changes nothing."""
        if not self.running:
            raise ResetNeeded("call reset() before step()")
        self._action[...] = _checked_action(action, shape)
        ended = self._advance(True, out)
        if ended == BAD_ACTION:
            index = np.flatnonzero(~np.isfinite(self._sim.link.action).all(axis=0))[0]
            name = f"action[{index}]" if len(shape) == self._action.ndim else "action"
            raise values.refuse(name, self._action[index].tolist(), "finite, without NaN")
        return ended

    def decide(self, action: ArrayLike, shape: tuple[int, ...], out: Floats | None = None) -> Iterator[int]:
        """Step through the periods of one decision, up to the episode's last if all episodes end there."""
        yield self.step(action, shape, out)
        while self._sim.episodes.phase[0] and not self.now.truncated.all():
            yield self._advance(True, out)

    @property
    def phase(self) -> int:
        """The periods since the latest decision, or 0 if the next is due."""
        return self._sim.episodes.phase.item(0)

    def state_and_error(self) -> tuple[Array, Array]:
        """Return the true state and error, as fresh arrays with a row per environment."""
        if self._write_rows is None:
            self._write_rows = entry_point(write_rows, (self._packed.type, *[numba.float64[:, ::1]] * 2))
        state = np.empty(self.now.state.shape[::-1])
        error = np.empty(self.now.error.shape[::-1])
        self._write_rows(self._packed.handle, state, error)
        return state, error

    def outputs(self) -> Array:
        """Return the true y, as a fresh array with a row per environment."""
        return self.now.output[: len(self.settings.measurement_noise)].T.copy()

    def command(self, age: int = 0) -> Array:
        """Return the command of this age, of shape (m, num_envs). Age 0 is the latest issued."""
        return self._sim.link.commands[(self._sim.episodes.issued[0] - age) % len(self._sim.link.commands)]

    def charged_command(self) -> Array:
        """Return the latest command, or of a chunk the entry that was being played as the latest period ended."""
        if not self.settings.chunk:
            return self.command()
        lengths, held = self.pieces()
        last = (lengths > 0).cumsum(axis=0).argmax(axis=0)
        played = held[last, : self.settings.plant.inputs, np.arange(self.num_envs)].T
        return np.where(self.now.step > 0, played, self._sim.link.trim[:, None])

    def latest_action(self) -> Array:
        """Return a copy of the latest action, with a row per environment."""
        return self._action.copy()

    def chunk_ends(self) -> Array:
        """Return for each of the `pieces` when the chunk that its first path plays has no fresh entry left."""
        return self._sim.link.chunks.runs_out[: self._sim.link.last_piece.max() + 1]

    def reference_steps(self) -> tuple[Array, Array, Array]:
        return self._sim.reference.steps()

    def pieces(self, felt: bool = False) -> tuple[Array, Array]:
        """Return the latest period's lengths (pieces, num_envs), and the commands held (pieces, paths, num_envs).

        With `felt`, they are what the deadband leaves of them.
        """
        link = self._sim.link
        count = link.last_piece.max() + 1
        used = np.arange(count)[:, None] <= link.last_piece
        held = link.limiter.felt_pieces if felt else link.piece_commands
        return link.piece_length[:count] * used, held[link.piece_row[:count]]

    def pieces_of(self, index: int) -> list[tuple[float, list[float]]]:
        """Return one environment's (length, commands held) in the latest period."""
        link = self._sim.link
        count = link.last_piece.item(index) + 1
        pieces = zip(link.piece_length[:count, index].tolist(), link.piece_row[:count].tolist(), strict=True)
        return [(length, link.piece_commands[row, :, index].tolist()) for length, row in pieces if length > 0]

    def dry_run(self) -> "Simulator":
        """Return a copy in which the plant stands still and actions pass as they are, with 0 held at first.

        Sending each command's number, from 1, shows which one acts when; chunks are not blended. The episodes
        must have just begun.
        """
        twin = copy.deepcopy(self)
        sim = twin._sim
        sim.link.action_limit = sim.objective.max_error = math.inf
        sim.episodes.restart_finished = sim.link.limit_rate.needed = False
        sim.link.centre[:] = sim.link.trim[:] = sim.link.commands[:] = sim.link.chunks.blend = 0
        sim.link.queue[..., 1 : 1 + len(sim.link.action)] = 0
        sim.link.reach[:] = 1
        sim.body.flow = sim.predict = Callback()
        twin._connect()
        return twin

    def send_numbers(self, decision: int) -> Iterator[int]:
        """Play a decision of a dry run, sending each command's number, or that of each entry, on every input."""
        shape = self.num_envs, *self.settings.action_shape
        length = self._sim.link.chunks.length
        numbers = decision * length + np.arange(1.0, length + 1)
        return self.decide(np.broadcast_to(numbers[:, None], shape), shape)

    def _advance(self, stepped: bool, out: Floats | None) -> int:
        for each in self._changeable:
            each.refresh()
        # If the user's code fails, the step is half done and cannot be continued.
        self.running = False
        ended = self._run(self._packed.handle, stepped, self.observation if out is None else out)
        if FAILURES or ended == FAULT:
            self._raise_fault(ended)
        for each in self._changeable:
            if each.function.schedule.is_due():
                self._apply(each, each.function.compare)
        self.running = True
        return ended

    def _apply(self, bound: BoundFunction, call: Callable[..., object]) -> None:
        """Apply `call` to a bound function's arguments where the episodes are now.

        The solver's own arrays also hold its trials, and lanes that are not in use.
        """
        plant = self.settings.plant
        now = self.now
        if bound.function is self._dynamics[0]:
            eta = (now.gain * now.state[plant.states :] + now.force)[: plant.inputs]
            call(now.state[: plant.states], eta, now.time, **dict(zip(plant.parameters, now.parameters, strict=True)))
        elif bound.function is self._dynamics[1]:
            model = self.settings.model_plant
            call(*np.split(self._sim.prediction, [model.states]), now.time, **model.parameters)
        else:
            call(*bound.arguments())

    def _raise_fault(self, ended: int) -> None:
        faults = self._sim.body.motion.fault, self._sim.prediction_fault
        try:
            raise_failure()
            if ended == FAULT:
                for fault in faults:
                    raise_fault(fault, self._functions)
                for each in self._functions:
                    self._apply(each, each.function)
                raise InputError("the plant's dynamics returned NaN or inf")
        finally:
            for fault in faults:
                fault[0] = 0.0


def _checked_action(action: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    try:
        given = np.asarray(action)
        if given.shape == shape and given.dtype.kind in "fiu":
            return given
    except ValueError:
        pass
    raise values.refuse("action", action, f"an array of numbers with shape {shape}")


def _checked_state(state: ArrayLike, num_envs: int, size: int) -> Array:
    try:
        start = np.array(state, dtype=float)
    except (TypeError, ValueError):
        start = np.empty(0)
    if start.shape not in ((size,), (num_envs, size)) or not (np.abs(start) <= limits.MAGNITUDE).all():
        raise values.refuse("options['state']", state, f"{size} finite numbers: the plant's state, then η")
    return np.broadcast_to(start, (num_envs, size))


def _seed_bits(seed: object) -> int:
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed={seed!r} is not allowed: it must be a whole number, 0 or more")
    return int(seed) if int(seed) < 2**64 else int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:8])
