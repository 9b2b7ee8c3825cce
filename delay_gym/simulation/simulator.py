"""A batch of episodes. The single environment, the vector one and the evaluation all run on this."""

import copy
import hashlib
import math
import numbers
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from delay_gym import limits, values
from delay_gym.compiling.callbacks import FAILURES, JIT, Callback, raise_failure
from delay_gym.compiling.functions import BoundFunction
from delay_gym.compiling.kernels import entry_point
from delay_gym.compiling.records import Allocator, Flags, Packed
from delay_gym.compiling.transposing import Floats
from delay_gym.plants.flows.solver import raise_fault
from delay_gym.settings import Settings
from delay_gym.settings.references import Signal
from delay_gym.simulation import step as kernel
from delay_gym.simulation.draws import first_counters
from delay_gym.simulation.outputs import Outputs, publisher
from delay_gym.values import Array, InputError


@dataclass(frozen=True)
class Readings:
    """The true values after the latest call, a column per slot. The next call overwrites them."""

    step: NDArray[np.int32]
    time: Array
    starting: Flags
    state: Array  # x, then η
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
    rate: Array
    gain: Array
    force: Array
    command_delay: Array


class Simulator:
    """With `restart_finished`, a step starts a new episode in the slots whose episode had ended.

    Simulators that are given the same `zeros` are shards of one batch, and overwrite each other's readings.
    """

    def __init__(
        self,
        settings: Settings,
        slots: int,
        *,
        step_limit: int | None = None,
        restart_finished: bool = False,
        zeros: Allocator | None = None,
    ) -> None:
        self.settings, self.running = settings, False
        self.num_envs = values.whole("num_envs", slots, 1, limits.ENVIRONMENTS)
        self.step_limit = min(step_limit or settings.steps, settings.steps)
        self._calls: list[BoundFunction] = []
        zeros = zeros or Allocator(self.num_envs)
        zeros.begin_shard(self.num_envs)
        self._world = w = kernel.World.of(settings, zeros, self.step_limit, restart_finished, self._calls)
        self._seeded = np.zeros(self.num_envs, bool)
        # A row per slot. Each call writes it here, unless it is given an `out`.
        self.observation: Floats = np.zeros((self.num_envs, len(w.observation.sources)), np.float32)
        motion, objective, delays = w.body.motion, w.objective, w.link.delays
        self.now = Readings(
            step=w.episodes.step,
            time=w.episodes.time,
            starting=w.episodes.starting,
            state=motion.state,
            target=w.reference.now.target,
            error=objective.error,
            distance_squared=objective.distance_squared,
            cost=objective.cost,
            reward=objective.reward,
            terminated=objective.terminated,
            truncated=objective.truncated,
            reference=w.reference.now.values,
            system_delay=delays.system_delay,
            rate=motion.rate,
            gain=motion.gain,
            force=motion.force,
            command_delay=delays.latest,
        )
        self._connect()

    def _connect(self) -> None:
        self._packed = Packed(self._world)
        self._run = entry_point(kernel.run, (self._packed.type, numba.boolean, numba.float32[:, ::1]), announced=True)
        if not JIT:
            self._run = np.errstate(all="ignore")(self._run)
        self._changeable = [each for each in self._calls if each.function.origin == "user"]
        self._action = self._world.link.action.T
        self._publish: Callable[[object, int, Outputs], None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_packed", "_run", "_publish")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._connect()

    def reset(
        self,
        seeds: Sequence[int | None] | None = None,
        mask: Flags | None = None,
        state: ArrayLike | None = None,
        out: Floats | None = None,
    ) -> int:
        """Starts an episode in the slots of `mask`: a seed's first, or else the slot's next."""
        episodes, body = self._world.episodes, self._world.body
        if mask is not None and not self.running and not mask.all():
            raise ResetNeeded("reset all environments once before using reset_mask")
        start = None if state is None else checked_state(state, self.num_envs, len(self.now.state))
        chosen = slice(None) if mask is None else mask
        if seeds is not None:
            seeded = [slot for slot in np.arange(self.num_envs)[chosen].tolist() if seeds[slot] is not None]
            bits = np.array([_seed_bits(seeds[slot]) for slot in seeded], np.uint64)
            episodes.counter[seeded], self._seeded[seeded] = first_counters(bits), True
        if not self.running:
            fresh = ~self._seeded
            episodes.counter[fresh] = np.frombuffer(secrets.token_bytes(8 * int(fresh.sum())), np.uint64)
            self._seeded[:] = True
        episodes.starting[:] = True if mask is None else mask
        if start is None:
            return self._advance(False, out)
        body.motion.state[:, chosen], body.state_given[:] = start.T[:, chosen], True
        try:
            return self._advance(False, out)
        finally:
            body.state_given[:] = False

    def step(self, action: ArrayLike, shape: tuple[int, ...], out: Floats | None = None) -> int:
        """Returns how many episodes have ended. A bad action changes nothing."""
        if not self.running:
            raise ResetNeeded("call reset() before step()")
        self._action[...] = checked_action(action, shape)
        ended = self._advance(True, out)
        if ended == kernel.BAD_ACTION:
            raise unusable_action(self._action if len(shape) > 1 else self._action[0])
        return ended

    def publish(self, outputs: Outputs, first: int) -> None:
        """Writes the readings into the rows from `first` on."""
        self._publish = self._publish or publisher(self._packed)
        self._publish(self._packed.handle, first, outputs)

    def command(self, age: int = 0) -> Array:
        """Of shape (m, slots). Age 0 is the latest issued."""
        commands = self._world.link.commands
        return commands[(self._world.episodes.tick[0] - age) % len(commands)]

    def reference_parameter(self, name: str) -> Array:
        """This episode's draw, of shape (q, slots), for a built-in reference of one term."""
        signal = self.settings.reference
        assert isinstance(signal, Signal)
        names = [key for key, _ in signal.terms[0]]
        return self._world.reference.parameters[names.index(name) :: len(names)].copy()

    def pieces(self) -> tuple[Array, Array]:
        """The latest period's lengths (pieces, slots), and the commands held (pieces, m, slots)."""
        link = self._world.link
        count = link.last_piece.max() + 1
        used = np.arange(count)[:, None] <= link.last_piece
        return link.piece_length[:count] * used, link.piece_commands[link.piece_row[:count]]

    def pieces_of(self, slot: int) -> list[tuple[float, list[float]]]:
        """The latest period's (length, commands held)."""
        link = self._world.link
        count = link.last_piece.item(slot) + 1
        pieces = zip(link.piece_length[:count, slot].tolist(), link.piece_row[:count].tolist(), strict=True)
        return [(length, link.piece_commands[row, :, slot].tolist()) for length, row in pieces if length > 0]

    def dry_run(self) -> "Simulator":
        """A copy in which the plant stands still and actions pass as they are, with 0 held at first.

        Sending each command's number, from 1, shows which one acts when. The episodes must have just begun.
        """
        twin = copy.deepcopy(self)
        w = twin._world
        w.link.action_limit, w.objective.max_error, w.episodes.restart_finished = math.inf, math.inf, False
        w.link.centre[:], w.link.reach[:], w.link.trim[:], w.link.commands[:], w.link.queue[..., 1:] = 0, 1, 0, 0, 0
        w.body.flow = w.predict = Callback()
        twin._connect()
        return twin

    def _advance(self, stepped: bool, out: Floats | None) -> int:
        for each in self._changeable:
            each.refresh()
        # If the user's code fails, the step is half done and cannot be continued.
        self.running = False
        ended = self._run(self._packed.handle, stepped, self.observation if out is None else out)
        if FAILURES or ended == kernel.FAULT:
            self._raise_fault(ended)
        self.running = True
        return ended

    def _raise_fault(self, ended: int) -> None:
        faults = self._world.body.motion.fault, self._world.prediction_fault
        try:
            raise_failure()
            if ended == kernel.FAULT:
                for fault in faults:
                    raise_fault(fault)
                for each in self._calls:
                    each.check()
                raise InputError("the plant's dynamics returned NaN or inf")
        finally:
            for fault in faults:
                fault[0] = 0.0


def checked_action(action: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    try:
        given = np.asarray(action)
        if given.shape == shape and given.dtype.kind in "fiu":
            return given
    except ValueError:
        pass
    raise values.refuse("action", action, f"an array of numbers with shape {shape}")


def unusable_action(action: NDArray[Any]) -> InputError:
    if action.ndim == 1:
        return values.refuse("action", action.tolist(), "finite, without NaN")
    slot = np.flatnonzero(~np.isfinite(action).all(axis=1))[0]
    return values.refuse(f"action[{slot}]", action[slot].tolist(), "finite, without NaN")


def checked_state(state: ArrayLike, slots: int, size: int) -> Array:
    try:
        start = np.array(state, dtype=float)
    except (TypeError, ValueError):
        start = np.empty(0)
    if start.shape not in ((size,), (slots, size)) or not (np.abs(start) <= limits.MAGNITUDE).all():
        raise values.refuse("options['state']", state, f"{size} finite numbers: the plant's state, then η")
    return np.broadcast_to(start, (slots, size))


def checked_seeds(seeds: Sequence[int | None], mask: Flags) -> list[int | None]:
    """As 64 bits, and None outside the mask."""
    return [
        _seed_bits(seed) if wanted and seed is not None else None
        for seed, wanted in zip(seeds, mask.tolist(), strict=True)
    ]


def _seed_bits(seed: object) -> int:
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed={seed!r} is not allowed: it must be a whole number, 0 or more")
    return int(seed) if int(seed) < 2**64 else int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:8])
