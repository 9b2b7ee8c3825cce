"""The best commands within their limits over a horizon, for a linear plant."""

import numpy as np

from baselines.controllers.linear_model import LinearModel
from baselines.controllers.optimal.riccati import Regulator
from baselines.controllers.planning import Outlook
from delay_gym.plants.feedforward import Complex
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

_RELAXATION = 1.7


class LinearPlan:
    """A planner within the command limits, for a linear plant.

    A plan costs more than the regulator's own by a quadratic form in the difference of their commands.

    So the plan is the point of the box that is nearest to what the regulator would do, and the endless rest of the
    episode is counted exactly. It is found by ADMM, going on from the plan before.
    """

    def __init__(self, nominal: NominalModel, effort: float, damping: float, horizon: int, iterations: int) -> None:
        self.model = model = LinearModel(nominal, horizon * nominal.period)
        regulator = Regulator(model, effort, damping, nominal.delay, nominal.rates)
        self._iterations = iterations
        m = nominal.plant.inputs
        K = regulator.feedback
        closed = regulator.A - regulator.B @ regulator.feedback
        powers = [np.eye(len(closed))]
        for _ in range(horizon):
            powers.append(closed @ powers[-1])
        # How the regulator's later commands answer a nudge to one command, and a state at the start.
        answers = [np.eye(m), *(-K @ power @ regulator.B for power in powers)]
        from_state = -np.vstack([K @ each for each in powers[:-1]])
        nudged = sum(np.kron(np.eye(horizon, k=-lag), answers[lag]) for lag in range(horizon))
        every = nudged @ np.tile(np.eye(m), (horizon, 1))
        pushed = np.vstack(
            [np.zeros((m, m)), *np.cumsum([-K @ power @ regulator.E for power in powers[: horizon - 1]], axis=0)]
        )
        leads = nominal.period * np.arange(horizon)

        def response(omega: float) -> Complex:
            return nudged @ np.kron(np.exp(1j * omega * leads)[:, None], regulator.response(omega))

        series = nudged @ np.vstack([regulator.series(lead) for lead in leads])
        ahead = model.feedforward(response, series, every @ regulator.constant + pushed @ model.force)
        self._free = np.hstack([from_state, every @ regulator.on_force + pushed, ahead])
        self._reach, self._centre = np.tile(nominal.reach, (horizon, 1)), np.tile(nominal.centre, (horizon, 1))
        spread = (
            (nudged / self._reach)
            @ np.kron(np.eye(horizon), np.linalg.inv(regulator.curvature))
            @ (nudged / self._reach).T
        )
        extremes = np.linalg.eigvalsh(spread)[[0, -1]]
        spread /= np.sqrt(max(extremes[0], 1e-6 * extremes[1]) * extremes[1])
        self._pull = np.linalg.inv(np.eye(len(spread)) + spread)
        self.memory_rows = len(spread)

    @property
    def operations(self) -> int:
        return self._free.size + self._iterations * (self._pull.size + 4 * len(self._pull))

    def __call__(self, outlook: Outlook, memory: Array, periods: int) -> tuple[Array, Array]:
        """Return the planned commands, and the memory for `periods` later: how hard each presses on its limit."""
        m = self.model.system.inputs
        features = self.model.features(outlook.reference)
        plan = (self._free @ np.vstack([outlook.state, features]) - self._centre) / self._reach
        later = np.zeros_like(memory)
        limited = np.abs(plan).max(axis=0) > 1
        if limited.any():
            free = plan[:, limited]
            # One variable holds both the plan, which is its part within the box, and the pressure, which is the rest.
            both = np.where(memory[:, limited].any(axis=0), memory[:, limited], np.clip(free, -1, 1))
            for _ in range(self._iterations):
                inside = np.clip(both, -1, 1)
                mirrored = 2 * inside - both
                both = both + _RELAXATION * (mirrored + self._pull @ (free - mirrored) - inside)
            plan[:, limited] = np.clip(both, -1, 1)
            later[:, limited] = np.vstack([both, *[both[-m:]] * periods])[periods * m :]
        return (self._centre + self._reach * plan).reshape(-1, m, plan.shape[1]), later
