"""Lets a law that knows of one delay work on channels that differ, by waiting for the slowest."""

import warnings

import numpy as np

from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.time import split_periods
from delay_gym.values import Array


class WaitingWarning(UserWarning):
    """A controller does not use each channel's own delay."""


class Waiting:
    """Holds each input's commands back until its slowest path is as slow as the slowest of all.

    A part of a period is made up by mixing two successive commands. The memory is the law's own, newest first.
    """

    def __init__(self, who: str, nominal: NominalModel, ages: int) -> None:
        m = nominal.plant.inputs
        slowest = max(nominal.path_delays)
        paths = list(zip(nominal.plant.path_inputs, nominal.path_delays, strict=True))
        waits = [slowest - max(delay for source, delay in paths if source == j) for j in range(m)]
        periods, rest = zip(*(split_periods(wait, nominal.period) for wait in waits), strict=True)
        self._periods = np.array(periods)
        self._share = np.array(rest)[:, None] / nominal.period
        self._trim = nominal.trim
        self._ages = ages
        self.reference = nominal.continued(slowest)
        self.memory_rows = ages * m
        self.operations = 2 * m + 16 * nominal.plant.channels
        how = "waits for the slowest channel" if len(paths) == m else "takes every channel to be as slow as the slowest"
        warnings.warn(
            f"{who!r} knows of one delay, and {how}, {nominal.delay + slowest:g} s; lqr, lqg, mpc, pid and smith use "
            "each channel's own",
            WaitingWarning,
            stacklevel=4,
        )

    def planned(self, memory: Array, step: Array) -> Array:
        """Return the law's earlier commands, by (age, input, column)."""
        return np.where(step > 0, memory.reshape(self._ages, len(self._trim), -1), self._trim)

    def hold_back(self, command: Array, planned: Array) -> tuple[Array, Array]:
        """Return what is sent now, and the memory."""
        planned = np.concatenate([command[None], planned])
        inputs = np.arange(len(command))
        sent = (1 - self._share) * planned[self._periods, inputs] + self._share * planned[self._periods + 1, inputs]
        return sent, planned[:-1].reshape(self.memory_rows, -1)
