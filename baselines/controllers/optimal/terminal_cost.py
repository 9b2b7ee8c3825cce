"""What a nonlinear plan is charged for the time after its horizon."""

import numpy as np
from scipy import linalg

from baselines.controllers.linear_model import LinearModel, lacks_linear_model
from baselines.controllers.optimal.nonlinear_plan import Terminal
from baselines.controllers.optimal.riccati import Regulator, largest_weight
from baselines.controllers.optimal.smoothing import needed_smoothing
from delay_gym import InputError
from delay_gym.plants import feedforward
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

# Without a cost-to-go, the last error of a plan stands for this many.
FINAL_WEIGHT = 5.0
# That will do while it costs at most so many times what the LQR does, from any state of the linearisation. The margin
# is narrow, because a plan that is 0.6% worse at regulating can already rest 1% off a level.
_MOST_COST_RATIO = 1.002


class CostToGo:
    """The cost to go of the LQR on the linearisation, as it follows the reference.

    With it, any horizon plans as the LQR does.
    """

    def __init__(self, model: LinearModel, regulator: Regulator) -> None:
        spectrum = model.nominal.spectrum
        scale = largest_weight(model.nominal)
        self._rest = model.rest
        self._curvature = scale * regulator.cost_to_go
        on_state = self._curvature[:, : model.system.states]
        self._constant = on_state @ model.target_offset - scale * regulator.constant_pull

        def response(omega: float) -> feedforward.Complex:
            return on_state @ model.target_response(omega) - scale * regulator.pull(omega)

        held = np.kron(np.eye(1, 4), response(0.0).real)
        self._slope = (
            feedforward.follower(response, held, spectrum) if spectrum.frequencies else feedforward.Cubic(held)
        )

    @property
    def operations(self) -> int:
        return len(self._curvature) * (3 * len(self._curvature) + len(self._rest))

    def at(self, reference: Array) -> Terminal:
        """Return the terminal cost, given the reference at the plan's end."""
        return Terminal(self._curvature, self._constant + self._slope(reference - self._rest))


def needed_cost_to_go(nominal: NominalModel, effort: float, damping: float, horizon: int) -> CostToGo | None:
    """Return the LQR's cost to go, or None if the plant has no LQR or `FINAL_WEIGHT` will do.

    `FINAL_WEIGHT` is preferred, since it trusts no linearisation.
    """
    if lacks_linear_model(nominal.tracking):
        return None
    model = LinearModel(nominal.at_slowest)
    try:
        # A plan is charged at the end of each of its periods, as if there were no delay.
        smoothing = needed_smoothing(nominal).weight if nominal.constraints.limits_rate else 0.0
        regulator = Regulator(model, effort, damping, 0.0, nominal.rates, smoothing)
    except InputError:
        return None
    will_do = not nominal.constraints.has_moves and _cost_ratio(model, regulator, horizon) <= _MOST_COST_RATIO
    return None if will_do else CostToGo(model, regulator)


def _cost_ratio(model: LinearModel, regulator: Regulator, horizon: int) -> float:
    """Return the cost of planning with `FINAL_WEIGHT` over that of the LQR, from the worst state."""
    A, B, C, D = regulator.A, regulator.B, regulator.C, regulator.D
    errors = np.pad(regulator.weights[: len(model.nominal.error_root)], [(0, 0), (0, model.system.inputs)])
    later = (FINAL_WEIGHT - 1) * errors.T @ errors
    for _ in range(horizon):
        feedback = np.linalg.solve(D.T @ D + B.T @ later @ B, D.T @ C + B.T @ later @ A)
        closed, charge = A - B @ feedback, C - D @ feedback
        later = charge.T @ charge + closed.T @ later @ closed
    if np.abs(np.linalg.eigvals(closed)).max() >= 1 - 1e-9:
        return np.inf
    # In the states' own sizes, so that a state that costs next to nothing can be told from a small unit.
    sizes = np.concatenate([model.system.state_scale, np.full(model.system.inputs, model.nominal.input_scale)])
    charged, least = (each * sizes * sizes[:, None] for each in (charge.T @ charge, regulator.cost_to_go))
    cost = linalg.solve_discrete_lyapunov((closed * sizes / sizes[:, None]).T, charged)
    return float(linalg.eigvalsh(cost, least + 1e-9 * (np.trace(least) or 1.0) * np.eye(len(least))).max())
