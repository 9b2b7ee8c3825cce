"""A batch of episodes. The single environment, the vector one and the evaluation all run on this."""

import hashlib
import numbers
import secrets
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from gymnasium.error import ResetNeeded

from delay_gym import limits, values
from delay_gym.allocation import allocate
from delay_gym.kernel import step as phases
from delay_gym.kernel.compiling import announce_compilation
from delay_gym.kernel.world import PIECES, TICK, Flags, World, handle
from delay_gym.plants.double_integrator import DoubleIntegrator
from delay_gym.references import UserSignal
from delay_gym.settings import Settings
from delay_gym.values import Array, InputError


class Simulator:
    """Results are left in `world`, whose arrays the next call overwrites.

    With `restart_finished`, a step starts a new episode in the slots whose episode had ended.
    """

    def __init__(
        self, settings: Settings, slots: int, *, step_limit: int | None = None, restart_finished: bool = False
    ) -> None:
        self.settings = settings
        self.slots = values.whole("num_envs", slots, 1, limits.ENVIRONMENTS)
        self.world = allocate(settings, self.slots, min(step_limit or settings.steps, settings.steps), restart_finished)
        self.running = False
        self._seeded = np.zeros(self.slots, bool)
        self.connect()

    def connect(self) -> None:
        """Hands `world` to the kernel. Needed again after a change to one of its plain numbers."""
        fused = isinstance(self.settings.plant, DoubleIntegrator) and not isinstance(
            self.settings.reference, UserSignal
        )
        announce_compilation(phases.run if fused else phases.set_clock)
        self._handle = handle(self.world)
        # Views for the single environment, which copies them faster than it could flatten the arrays.
        self.first_slot = self.world.observation[:, 0], self.world.state[:, 0], self.world.error[:, 0]
        self._run: Callable[[World, bool], int] = self._run_in_phases
        if fused:
            # The compiled function itself: the dispatcher's type check would take as long as the step.
            self._run = phases.run.compile((numba.typeof(self._handle), numba.boolean))  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_handle", "_run", "first_slot")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.connect()

    def reset(self, seeds: Sequence[int | None] | None = None, mask: Flags | None = None, state: Any = None) -> int:
        """Starts an episode in the slots of `mask`: a seed's first, or else the slot's next."""
        w = self.world
        if mask is None:
            mask = np.ones(self.slots, bool)
        elif not self.running and not mask.all():
            raise ResetNeeded("reset all environments once before using reset_mask")
        start = None if state is None else self._checked_state(state)
        if seeds is not None:
            seeded = [slot for slot in np.flatnonzero(mask).tolist() if seeds[slot] is not None]
            w.seed[seeded] = np.array([_seed_bits(seeds[slot]) for slot in seeded], np.uint64)
            w.episode[seeded], self._seeded[seeded] = 0, True
        if not self.running:
            fresh = ~self._seeded
            w.seed[fresh] = np.frombuffer(secrets.token_bytes(8 * int(fresh.sum())), np.uint64)
            self._seeded[:] = True
        w.starting[:] = mask
        if start is not None:
            w.state[:, mask], w.state_given[:] = start.T[:, mask], mask
        try:
            self.running = True
            return self._run(self._handle, False)
        finally:
            w.state_given[:] = False

    def step(self, action: Any, shape: tuple[int, ...]) -> int:
        """Returns how many episodes have ended. A bad action changes nothing."""
        if not self.running:
            raise ResetNeeded("call reset() before step()")
        try:
            given = np.asarray(action)
            usable = given.shape == shape and given.dtype.kind in "fiu"
        except ValueError:
            usable = False
        if not usable:
            raise values.refuse("action", action, f"an array of numbers with shape {shape}")
        self.world.action[...] = given
        ended = self._run(self._handle, True)
        if ended == phases.BAD_ACTION:
            slot = np.flatnonzero(~np.isfinite(self.world.action).all(axis=1))[0]
            name = "action" if len(shape) == 1 else f"action[{slot}]"
            raise values.refuse(name, self.world.action[slot].tolist(), "finite, without NaN")
        return ended

    def command(self, age: int = 0) -> Array:
        """Of shape (m, slots). Age 0 is the latest issued."""
        commands = self.world.commands
        return commands[(self.world.counters[TICK] - age) % len(commands)]

    def _checked_state(self, state: Any) -> Array:
        size = len(self.world.state)
        try:
            start = np.array(state, dtype=float)
        except (TypeError, ValueError):
            start = np.empty(0)
        if start.shape not in ((size,), (self.slots, size)) or not (np.abs(start) <= limits.MAGNITUDE).all():
            raise values.refuse("options['state']", state, f"{size} finite numbers: the plant's state, then η")
        return np.broadcast_to(start, (self.slots, size))

    def _run_in_phases(self, kernel: World, stepped: bool) -> int:
        """The steps of `kernel.step.run`, with the plant and the reference evaluated in Python."""
        w, plant, known, reference = self.world, self.settings.plant, self.settings.known, self.settings.reference
        if stepped and not phases.send(kernel):
            return phases.BAD_ACTION
        # If the user's code raises, the step is half done and cannot be continued.
        self.running = False
        if stepped:
            self._advance(kernel)
        phases.set_clock(kernel, stepped)
        if isinstance(reference, UserSignal):
            w.reference[:], w.reference_ahead[:] = reference(w.time), reference(w.time + known.delay)
        w.target[:] = plant.target(w.reference)
        phases.place(kernel)
        if w.sensor_late and w.starting.any():
            w.start_slope[:] = plant.dynamics(w.state[: plant.states], known.gain * known.trim + 0 * w.force, w.time)
        phases.sense(kernel)
        if w.predicted_at >= 0:
            w.target_ahead[:], w.prediction[:] = plant.target(w.reference_ahead), self._predict()
        self.running = True
        return phases.conclude(kernel)

    def _advance(self, kernel: World) -> None:
        w, time = self.world, self.world.time
        # An episode that has ended stands still, so that the user's dynamics never see where it would go.
        live = ~(w.terminated | w.truncated)
        for piece in range(w.counters[PIECES]):
            length = w.piece_length[piece] * live
            w.state[:] = self.settings.plant.flow(
                w.state, w.piece_command[piece], length, w.rate, w.gain, w.force, time
            )
            time = time + length
            if w.sensor_late:
                phases.sample(kernel, piece)

    def _predict(self) -> Array:
        w, known = self.world, self.settings.known
        state, time = np.vstack([w.measured, w.estimate]), w.time - known.measurement_delay
        for age, length in known.flight_plan:
            state = known.plant.flow(state, self.command(age), length, known.rates, known.gain, 0.0, time)
            time = time + length
        return state


def _seed_bits(seed: Any) -> int:
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed={seed!r} is not allowed: it must be a whole number, 0 or more")
    return int(seed) if int(seed) < 2**64 else int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:8])
