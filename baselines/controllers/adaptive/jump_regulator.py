"""The linear-quadratic regulator of a Markov jump system, whose modes are those of a link."""

import numpy as np

from baselines.controllers.adaptive.link_model import LinkModel
from baselines.controllers.linear_model import LinearModel
from baselines.controllers.optimal import riccati
from delay_gym.plants.feedforward import Complex
from delay_gym.values import Array

_MOST_ITERATIONS = 1000


class JumpRegulator:
    """The regulator of a Markov jump system.

    In each mode, the command from trim is `feedback`·[x; η; earlier commands; force] and a feed-forward.

    `moves` are those of the link's patterns, and `chances` their chances by the mode before. `curvature` is how fast
    each mode's cost grows with a wrong command.
    """

    def __init__(
        self,
        model: LinearModel,
        link: LinkModel,
        moves: Array,
        chances: Array,
        effort: float,
        damping: float,
        smoothing: float,
    ):
        self._model = model
        self._link = link
        self._chances = chances
        self.weights, self.root = riccati.cost_roots(model, effort, damping)
        n, m = model.system.states, model.system.inputs
        size = moves.shape[2]
        # The next state is the moved [x; η], the commands but the oldest, and the force.
        kept = np.eye(size)[[*range(n + m, size - 2 * m), *range(size - m, size)]]
        self._steps = np.concatenate([moves, np.broadcast_to(kept, (len(moves), *kept.shape))], axis=1)
        self._new = np.arange(n + m, n + 2 * m)
        self._old = np.delete(np.arange(size), self._new)
        self.move_roots = riccati.move_roots(model.nominal, smoothing)
        move = self.move_roots * (np.eye(m, size, n + m) - np.eye(m, size, n + 2 * m)) * (link.ages > 1)
        share = riccati.steady_share(model.nominal, effort)
        command = self.root * (np.eye(m, size, n + m) + share / model.nominal.gain * np.eye(m, size, size - m))
        self._on_commands = move.T @ move + command.T @ command
        # The cost's pull on the command, towards the one that holds a target.
        self.steady_pull = self.root**2 * share * model.steady_command
        self.feedback, self.curvature = self._solve()

    def _solve(self) -> tuple[Array, Array]:
        """Return each mode's feedback and curvature, by iterating the coupled Riccati equations."""
        steps, new, old = self._steps, self._new, self._old
        n = self._model.system.states
        charge = np.zeros((len(old), len(old)))
        charge[:n, :n] = self.weights.T @ self.weights
        value: Array = np.zeros((len(self._chances), *charge.shape))
        feedback: Array = np.zeros((len(value), len(new), len(old)))
        for _ in range(_MOST_ITERATIONS):
            total = self._on_commands + np.tensordot(
                self._chances, steps.transpose(0, 2, 1) @ (value + charge)[self._link.after] @ steps, 1
            )
            mixed = total[:, new][:, :, old]
            curvature = total[:, new][:, :, new]
            earlier = feedback
            feedback = -np.linalg.solve(curvature, mixed)
            value = total[:, old][:, :, old] + mixed.transpose(0, 2, 1) @ feedback
            value = (value + value.transpose(0, 2, 1)) / 2
            has_settled = feedback[..., :n].any() and np.allclose(feedback, earlier, rtol=1e-5, atol=0)
            # An unstable plant on a link that is too poor has no finite cost, and gets the gain of a long horizon.
            if has_settled or np.abs(value).max() > 1e12 * np.abs(charge).max():
                break
        return feedback, curvature

    def feedforward(self) -> Array:
        """Return each mode's best feed-forward on the reference's features, allowing for the modes that may follow."""
        model = self._model
        nominal = model.nominal
        n, m, q = model.system.states, model.system.inputs, model.system.channels
        modes = len(self._chances)
        # By (mode, next mode). The force does not depend on the command, and is left out.
        into = self._link.after == np.arange(modes)[:, None]
        steps = np.tensordot(self._chances[:, None] * into, self._steps, 1)[:, :, :-m]
        driven = steps[..., self._new]
        closed = (steps[..., self._old] + driven @ self.feedback[:, None])[..., :-m]
        size = modes * closed.shape[-1]
        back = closed.transpose(0, 3, 1, 2).reshape(size, size)
        to_command = np.linalg.solve(self.curvature, driven.transpose(0, 3, 1, 2).reshape(modes, m, size))
        charged = np.tile(np.eye(size // modes, n) @ self.weights.T @ self.weights, (modes, 1))
        charged += (self.feedback[..., :-m].transpose(0, 2, 1) @ self.steady_pull).reshape(size, n)
        direct = np.linalg.solve(self.curvature, self.steady_pull[None])

        def steady(turn: complex, wanted: Complex) -> Complex:
            pull = np.linalg.solve(np.eye(size) - turn * back, turn * charged @ wanted)
            return (to_command @ pull + direct @ wanted).reshape(modes * m, -1)

        def response(omega: float) -> Complex:
            wanted = model.target_response(omega) * np.exp(-1j * omega * nominal.measurement_delay)
            return steady(np.exp(1j * omega * nominal.period), wanted)

        held = steady(1.0, np.hstack([model.target_offset, model.target_series[:, :q]]) + 0j).real
        return model.feedforward(response, np.pad(held[:, 1:], [(0, 0), (0, 3 * q)]), held[:, :1]).reshape(modes, m, -1)
