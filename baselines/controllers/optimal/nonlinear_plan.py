"""Improves a batch of trajectories by iterated linearisation (iLQR), with the commands held within their limits."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from delay_gym.plants.flows.standalone import Flow
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_STEP_SIZES = np.array([1.0, 0.5, 0.15, 0.03])
_MOST_FLOWS = 50_000


@dataclass(frozen=True)
class Terminal:
    """The terminal cost dᵀ·`curvature`·d + 2·dᵀ·`slope`, for d = [x − the target; η] after the last stage.

    Where moves matter, d ends with the command held.
    """

    curvature: Array
    slope: Array  # (rows of d, B)


@dataclass(frozen=True)
class Course:
    """A planning problem of S stages for each of B episodes.

    A stage is a piece of constant command, which is new where it `arrives`.
    """

    nominal: NominalModel
    flow: Flow
    lengths: Array  # (S, B)
    arrives: NDArray[np.bool_]  # (S, m, B)
    times: Array  # (S, B), at the start
    forces: Array  # (S, m, B)
    charged: Array  # (S,): the weight of the error at the stage's end
    targets: Array  # (S, n, B)
    rates: Array  # (m, B)
    gains: Array  # (B,)
    parameters: Array  # (the plant's, B)
    error_root: Array
    command_weight: float
    terminal: Terminal | None = None
    decided: Array | None = None  # (S, m, B): the commands that are on their way already, and NaN for the others
    shares: Array | None = None  # (S, m, B): for how many periods an arriving command is charged, if not for one
    spans: Array | None = None  # (S, m, B): in how many moves it has come from the one held, if not in one
    steady: Array | None = None  # (m, B): how far from the trim the command that costs nothing is, if at all

    def of_episodes(self, episodes: NDArray[np.int64]) -> "Course":
        names = "lengths", "arrives", "times", "forces", "targets", "rates", "gains", "parameters"
        terminal = self.terminal and Terminal(self.terminal.curvature, self.terminal.slope[:, episodes])
        given = (name for name in (*names, "decided", "shares", "spans", "steady") if getattr(self, name) is not None)
        return dataclasses.replace(
            self, **{name: getattr(self, name)[..., episodes] for name in given}, terminal=terminal
        )

    def moving(self, stage: int, episodes: NDArray[np.int64]) -> tuple[Array, Array]:
        """Return how far an arriving command can be from the one held, and the weight of that, by (input, episode)."""
        spans = np.ones(len(episodes)) if self.spans is None else self.spans[stage][:, episodes]
        return self.nominal.move * spans, np.array(self.nominal.constraints.move_weight)[:, None] / spans

    def left_over(self, last: Array, episodes: NDArray[np.int64]) -> Array:
        """Return d after the last stage, on which `Terminal` is charged."""
        assert self.terminal is not None
        plant = self.nominal.plant
        error = plant.difference(last[: plant.states], self.targets[-1][:, episodes])
        return np.vstack([error, last[plant.states : len(self.terminal.slope)]])

    def advance(self, points: Array, stages: NDArray[np.int64], episodes: NDArray[np.int64]) -> Array:
        """Return the columns [x; η; command held] at the end of their stages."""
        size = len(points) - len(self.rates)
        actuator = self.rates[:, episodes], self.gains[episodes], self.forces[stages, :, episodes].T
        length, time = self.lengths[stages, episodes], self.times[stages, episodes]
        moved = self.flow(points[:size], points[size:], length, *actuator, time, self.parameters[:, episodes])
        return np.vstack([moved, points[size:]])


@dataclass(frozen=True)
class Trajectory:
    """A candidate trajectory. Its cost is infinite if it does not satisfy the dynamics."""

    points: Array  # (S + 1, n + 2m, B): x, η and the command held, before each stage and after the last
    cost: Array


def improve(course: Course, start: Array, old: Trajectory, step_sizes: Array = _STEP_SIZES) -> Trajectory:
    """Do one iteration of iLQR. An episode keeps its trajectory if no step size finds a cheaper one."""
    with np.errstate(all="ignore"):
        shifts, feedbacks = _backward(course, old.points, *_linearise(course, old.points))
        points, cost = _forward(course, start, old.points, shifts, feedbacks, step_sizes)
    episodes = np.arange(len(old.cost))
    best = cost.reshape(len(step_sizes), -1).argmin(axis=0) * len(episodes) + episodes
    better = cost[best] <= old.cost
    return Trajectory(np.where(better, points[..., best], old.points), np.minimum(cost[best], old.cost))


def follow(course: Course, start: Array, commands: Array) -> Trajectory:
    """Return the trajectory from `start` under the given commands, of shape (S, m, B)."""
    stages, m, batch = commands.shape
    guess = np.zeros((len(commands) + 1, *start.shape))
    guess[1:, -m:] = commands
    still = np.zeros((stages, batch, m)), np.zeros((stages, batch, m, len(start)))
    return Trajectory(*_forward(course, start, guess, *still, np.ones(1)))


def _linearise(course: Course, points: Array) -> tuple[Array, Array]:
    """Return each stage's Jacobian (S, B, d, d), and how far its end is from the next stage's start (S, B, d)."""
    m = len(course.rates)
    stages, size, batch = points[:-1].shape
    starts = np.concatenate([points[:-1, :-m], points[1:, -m:]], axis=1).transpose(1, 0, 2).reshape(size, -1)
    jacobians, ends = np.tile(np.eye(size), (stages * batch, 1, 1)), starts.copy()
    moving = np.flatnonzero(course.lengths.ravel() > 0)
    for part in np.array_split(moving, len(moving) * (size + 1) // _MOST_FLOWS + 1):
        nudges = 1e-6 * (np.abs(starts[:, part]) + np.abs(starts).mean(axis=1, keepdims=True) + 1e-3)
        nudged = starts[:, None, part] + np.eye(size, size + 1)[..., None] * nudges[:, None]
        moved = course.advance(nudged.reshape(size, -1), *np.divmod(np.tile(part, size + 1), batch)).reshape(
            nudged.shape
        )
        jacobians[part] = ((moved[:, :-1] - moved[:, -1:]) / nudges).transpose(2, 0, 1)
        ends[:, part] = moved[:, -1]
    gaps = course.nominal.plant.difference(ends, points[1:].transpose(1, 0, 2).reshape(size, -1))
    return jacobians.reshape(stages, batch, size, size), gaps.T.reshape(stages, batch, size)


def _backward(course: Course, points: Array, jacobians: Array, gaps: Array) -> tuple[Array, Array]:
    nominal = course.nominal
    stages, batch, size = gaps.shape
    n, m = nominal.plant.states, nominal.plant.inputs
    errors = course.error_root.T @ course.error_root
    free = size - m
    constraints, bounded = nominal.constraints, nominal.bounded_outputs
    slope, curvature = np.zeros((batch, size, 1)), np.zeros((batch, size, size))
    shifts, feedbacks = np.zeros((stages, batch, m, 1)), np.zeros((stages, batch, m, size))
    if terminal := course.terminal:
        rows = len(terminal.slope)
        slope[:, :rows, 0] = (terminal.curvature @ course.left_over(points[-1], np.arange(batch)) + terminal.slope).T
        curvature[:, :rows, :rows] = terminal.curvature
    for k in reversed(range(stages)):
        if course.charged[k]:
            slope[:, :n, 0] += (
                course.charged[k] * nominal.plant.difference(points[k + 1, :n], course.targets[k]).T @ errors
            )
            curvature[:, :n, :n] += course.charged[k] * errors
            if len(bounded.matrix):
                beyond = bounded.violation(points[k + 1, :n]).T
                pushes = course.charged[k] * constraints.violation_weight * bounded.matrix
                slope[:, :n, 0] += beyond @ pushes
                curvature[:, :n, :n] += (bounded.matrix.T * (beyond[:, None] != 0)) @ pushes
        turned = jacobians[k].transpose(0, 2, 1)
        slope, curvature = turned @ (slope + curvature @ gaps[k, :, :, None]), turned @ curvature @ jacobians[k]
        if not course.arrives[k].any():
            continue
        held = points[k + 1, free:].T[..., None]
        arrives = course.arrives[k].T[..., None]
        weight = course.command_weight * (1.0 if course.shares is None else course.shares[k].T[..., None])
        # A command that stays is part of the state, and one that is replaced no longer matters.
        stays = np.concatenate([np.ones((batch, free, 1)), ~arrives], axis=1)
        steady = 0.0 if course.steady is None else course.steady.T[..., None]
        by_command = (slope[:, free:] + weight * (held - nominal.trim - steady)) * arrives
        mixed = curvature[:, free:] * arrives * stays.transpose(0, 2, 1)
        own = (curvature[:, free:, free:] + weight * np.eye(m)) * arrives * arrives.transpose(0, 2, 1)
        own = np.nan_to_num(own + (1e-9 * np.trace(own, axis1=1, axis2=2)[:, None, None] + 1e-300) * np.eye(m))
        slope, curvature = slope * stays, curvature * stays * stays.transpose(0, 2, 1)
        low, high = nominal.limits
        if constraints.has_moves:
            before = points[k, free:].T[..., None]
            move, on_move = (each.T[..., None] for each in course.moving(k, np.arange(batch)))
            spring = on_move * arrives * np.eye(m)
            by_command, own = by_command + spring @ (held - before), own + spring
            mixed[..., free:] -= spring
            slope[:, free:] -= spring @ (held - before)
            curvature[:, free:, free:] += spring
            low, high = (
                np.where(arrives, np.clip(before + side * move, low, high), end) for side, end in ((-1, low), (1, high))
            )
        if course.decided is not None:
            decided = course.decided[k].T[..., None]
            low, high = (np.where(np.isnan(decided), end, decided) for end in (low, high))
        shift, feedback = _limited_step(own, by_command, mixed, low - held, high - held)
        if constraints.limits_rate:
            # A command at the rate limit goes with the one before it.
            dragged = arrives & (np.abs(held + shift - before) >= (1 - 1e-9) * move) & (low < high)
            feedback = np.where(dragged, np.eye(m, size, free), feedback)
        shifts[k], feedbacks[k] = shift, feedback
        back = feedback.transpose(0, 2, 1)
        slope = slope + back @ (by_command + own @ shift) + mixed.transpose(0, 2, 1) @ shift
        curvature = curvature + back @ own @ feedback + 2 * (back @ mixed)
        curvature = (curvature + curvature.transpose(0, 2, 1)) / 2
    return np.nan_to_num(shifts[..., 0]), np.nan_to_num(feedbacks)


def _limited_step(own: Array, slope: Array, mixed: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return newton's step within a box, and the feedback of the inputs that it leaves off their limits."""
    m = own.shape[1]
    if m == 1:
        shift = np.clip(-slope / own, low, high)
        return shift, -mixed / own * ((shift > low) & (shift < high))
    solved = -np.linalg.solve(own, np.concatenate([slope, mixed], axis=2))
    shift, feedback = np.clip(solved[..., :1], low, high), solved[..., 1:]
    if (rows := np.flatnonzero((shift != solved[..., :1]).any(axis=(1, 2)))).size:
        for j in list(range(m)) * 4:
            pull = (slope[rows, j] + (own[rows, j : j + 1] @ shift[rows])[:, 0]) / own[rows, j, j, None]
            shift[rows, j] = np.clip(shift[rows, j] - pull, low[rows, j], high[rows, j])
        inside = (shift[rows] > low[rows]) & (shift[rows] < high[rows])
        reduced = np.where(inside & inside.transpose(0, 2, 1), own[rows], np.eye(m))
        feedback[rows] = -np.linalg.solve(reduced, mixed[rows] * inside)
    return shift, feedback


def _forward(
    course: Course, start: Array, old: Array, shifts: Array, feedbacks: Array, step_sizes: Array
) -> tuple[Array, Array]:
    """Return the trajectories and costs of the forward pass, with all step sizes as one batch."""
    nominal = course.nominal
    batch = start.shape[1]
    n, m = nominal.plant.states, nominal.plant.inputs
    episodes = np.tile(np.arange(batch), len(step_sizes))
    points = np.empty((len(old), len(start), len(episodes)))
    cost = np.zeros(len(episodes))
    sizes = np.repeat(step_sizes, batch)
    points[0] = start[:, episodes]
    for k in range(len(old) - 1):
        point = points[k].copy()
        arrives = course.arrives[k][:, episodes]
        if arrives.any():
            apart = nominal.plant.difference(point, old[k][:, episodes])
            wanted = (
                old[k + 1, -m:][:, episodes]
                + sizes * shifts[k, episodes].T
                + np.einsum("bij,jb->ib", feedbacks[k, episodes], apart)
            )
            if nominal.constraints.has_moves:
                move, on_move = course.moving(k, episodes)
                wanted = np.clip(wanted, point[-m:] - move, point[-m:] + move)
            # As an action would send it, so that a replay rounds alike.
            sent = nominal.command(nominal.action(np.nan_to_num(wanted)).astype(np.float32).astype(float))
            if course.decided is not None:
                decided = course.decided[k][:, episodes]
                sent = np.where(np.isnan(decided), sent, decided)
            if nominal.constraints.has_moves:
                cost += (arrives * on_move * (sent - point[-m:]) ** 2).sum(axis=0)
            point[-m:] = np.where(arrives, sent, point[-m:])
            charged = arrives if course.shares is None else arrives * course.shares[k][:, episodes]
            steady = 0.0 if course.steady is None else course.steady[:, episodes]
            cost += course.command_weight * (charged * (sent - nominal.trim - steady) ** 2).sum(axis=0)
        points[k + 1] = course.advance(point, np.full(len(episodes), k), episodes)
        if course.charged[k]:
            error = nominal.plant.difference(points[k + 1, :n], course.targets[k][:, episodes])
            cost += course.charged[k] * ((course.error_root @ error) ** 2).sum(axis=0)
            if len(nominal.bounded_outputs.matrix):
                beyond = nominal.bounded_outputs.violation(points[k + 1, :n])
                cost += course.charged[k] * nominal.constraints.violation_weight * (beyond**2).sum(axis=0)
    if terminal := course.terminal:
        left = course.left_over(points[-1], episodes)
        cost += (left * (terminal.curvature @ left + 2 * terminal.slope[:, episodes])).sum(axis=0)
    return points, np.nan_to_num(cost, nan=np.inf, posinf=np.inf)
