"""Interacting multiple models: control that identifies the link and the actuator together, and goes on doing so."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy.linalg import block_diag

from baselines.controllers.adaptive.filter_bank import Adaptive
from baselines.controllers.adaptive.imm_filter import PARABOLA, ImmFilter
from baselines.controllers.adaptive.jump_regulator import JumpRegulator
from baselines.controllers.adaptive.link_model import LinkModel, link_model
from baselines.controllers.adaptive.markov import Markov
from baselines.controllers.adaptive.mode_filter import pattern_moves
from baselines.controllers.law import Search
from baselines.controllers.linear_model import FilterBank, LinearModel, warn_of_linearisation
from baselines.controllers.optimal.smoothing import smoothing_gain
from baselines.controllers.sample import Sample
from delay_gym import InputError
from delay_gym.estimation.estimator import Evidence
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.values import Array

_MOST_LEVELS, _MOST_RANDOM_LEVELS = 31, 4
# Beyond this, the design takes minutes.
_MOST_ROWS = 1000
_MOST_UNASKED = 24
# Of the regulators that are designed. Any other is interpolated.
_EFFORTS = 0.25 * 4.0 ** np.arange(5)
# The share of the time at a limit is a running mean over so many periods.
_REMEMBERED = 20


class IMM(FilterBank):
    """Interacting multiple models, for a random link together with a drawn delay, gain or lag, or a delay that changes.

    A mode is a system delay on a grid over its stated range, and the age of the command that the actuator holds.
    `ImmFilter` weighs the modes, and estimates the gain and the lags. Each mode has the regulator of the jump system,
    and their commands are blended by chance and by what a wrong one would cost.
    """

    name = "imm"
    gist = "identifies link and actuator"
    colour = "#003F5C"
    positive_gains = True
    search = Search(reach=10.0, batched=False)
    in_compare = ("plain",)
    linear = False
    meanings: ClassVar = {
        **Adaptive.meanings,
        **Markov.meanings,
        "restraint": "the largest factor by which `effort` rises while the command is often at a limit",
        "change": "the probability per period that the link does what the settings do not foresee",
    }

    @classmethod
    def is_worth_comparing(cls, nominal: NominalModel) -> bool:
        """Return whether the link is random and the design takes only seconds. Elsewhere `adaptive` is as good."""
        size = nominal.plant.states + nominal.commands_shown * nominal.plant.inputs
        is_drawn = np.ptp(nominal.uncertainty.delay) > 0
        return bool(nominal.uncertainty.link) and size <= _MOST_UNASKED / (1 + is_drawn)

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        effort = 2.0 if nominal.uncertainty.link else 1.0
        weights = {"effort": effort, "damping": 1.0, "caution": 0.5, "restraint": 30.0}
        return weights | {"mismatch": 1.0, "drift": 1.0, "change": 1e-6} | smoothing_gain(nominal)

    def prepare(self) -> None:
        nominal = self.nominal
        warn_of_linearisation(repr(self.name), nominal.tracking)
        gains = {name: float(gain) for name, gain in self.gains.items()}
        self._model = model = LinearModel(nominal)
        levels, spacing = self._levels()
        link = LinkModel.side_by_side(levels)
        self.ages = max(self.ages, link.ages)
        self._ages = link.ages
        if (rows := len(link.usual) * (model.system.states + (link.ages + 1) * model.system.inputs)) > _MOST_ROWS:
            raise InputError(
                f"{self.name!r} is limited to {_MOST_ROWS:,} states and commands in flight over all its modes, and "
                f"this link has {rows:,}: raise sample_period, or use markov or adaptive"
            )
        slow, fast = 1 / np.minimum(nominal.uncertainty.rates, INSTANT).T
        rates = [1 / lags[:, None] for lags in (fast, (slow + fast) / 2, slow)]
        moves = np.array([pattern_moves(model, link.plans, link.ages, each) for each in rates])
        mismatch = gains["mismatch"] * (0.01 + 0.15 * min(spacing / nominal.period, 5.0))
        self._filter = ImmFilter(model, link, moves, mismatch, gains["drift"], min(gains["change"], 0.5))
        self.memory_rows = self._filter.memory_rows + 1
        chances = block_diag(*(each.chances(gains["caution"]) for each in levels))
        self._design(link, moves if np.ptp(rates, axis=0).any() else moves[:1], chances)

    def _design(self, link: LinkModel, moves: Array, chances: Array) -> None:
        """Design a regulator for each effort, at the ends and the middle of the lags' range, or at the one lag."""
        laws, curvatures = [], []
        damping, smoothing = float(self.gains["damping"]), float(self.gains.get("smoothing", 0))
        for effort in _EFFORTS * self.gains["effort"]:
            found = [JumpRegulator(self._model, link, each, chances, effort, damping, smoothing) for each in moves]
            matrices = [np.concatenate([each.feedback, each.feedforward()], axis=2) for each in found]
            laws.append(np.tensordot(PARABOLA, np.broadcast_to(matrices, (3, *matrices[0].shape)), 1))
            curvatures.append(np.trace(found[len(found) // 2].curvature, axis1=1, axis2=2))
        # By (effort, the parabola's coefficient, mode, input, what it multiplies).
        self._laws = np.array(laws)
        self._curvatures = np.array(curvatures)

    def _levels(self) -> tuple[list[LinkModel], float]:
        """Return the link at each delay of the grid, and the seconds between those."""
        nominal = self.nominal
        low, high = nominal.uncertainty.delay
        most = _MOST_RANDOM_LEVELS if nominal.uncertainty.link else _MOST_LEVELS
        count = max(min(math.ceil((high - low) / (0.25 * nominal.period)), most), 1)
        delays = low + (high - low) * (np.arange(count) + 0.5) / count
        return [link_model(replace(nominal, delay=float(each))) for each in delays], (high - low) / count

    @property
    def law_operations(self) -> int:
        return self._filter.operations + self._laws.size

    def law(self, sample: Sample) -> tuple[Array, Array]:
        nominal = self.nominal
        own = self._filter
        evidence = Evidence(
            sample.step, self.readings(sample), nominal.tracking.target(sample.reference), sample.commands
        )
        chance, mean, covariance, memory = own.update(evidence, sample.memory[:-1])
        mean = mean.swapaxes(1, 2)
        gain = mean[:, own.gain]
        # Each regulator is designed for the nominal gain, and sees the commands times the estimate.
        commands = (sample.commands[: self._ages - 1] - nominal.trim).reshape(-1, len(sample.step))
        features = self._model.features(sample.reference)
        rows = [mean[:, : own.eta.stop], gain[:, None] * commands, mean[:, own.force]]
        seen = np.concatenate([*rows, np.broadcast_to(features, (len(mean), *features.shape))], axis=1)
        level, slope, bend = (self._laws @ seen).swapaxes(0, 1)
        theta = mean[:, own.lags]
        wanted = level + theta * (slope + theta * bend)
        # A wrong command costs in proportion to b², so the variance of b urges caution.
        weights = self._curvatures[..., None] * chance
        power = gain**2 + covariance[..., own.gain, own.gain]
        choices = np.einsum("emb,emib->eib", weights * gain, wanted) / (weights * power).sum(axis=1)[:, None]
        # The effort is on the command, so a weak actuator needs a gentler regulator. So does one that has been
        # at its limits, which then act as a weak gain.
        saturated = sample.memory[-1]
        effort = (1 + self.gains["restraint"] * saturated**2) / (chance * gain).sum(axis=0) ** 2
        place = np.interp(np.log(effort), np.log(_EFFORTS), np.arange(len(_EFFORTS)))
        shares = np.maximum(1 - np.abs(place - np.arange(len(_EFFORTS))[:, None]), 0.0)
        command = nominal.trim + (shares[:, None] * choices).sum(axis=0)
        is_beyond = self.excess(command).any(axis=0)
        return command, np.vstack([memory, saturated + (is_beyond - saturated) / _REMEMBERED])
