"""Ends a lane's stretch at the next instant at which f switches, so that the solver cannot pass over a pulse.

The instant is right to about 1e-14·(t + 32·T), where T is the sample period. That is 40 ns at a period of one day.
"""

import warnings

import numpy as np

from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.functions import HIDDEN_SWITCHES, RowFunction
from delay_gym.plants.flows.lanes import EARLIEST, ELAPSED, LATEST, LENGTH, START
from delay_gym.values import Array


class StopAtSwitches(Callback):
    def __init__(self, dynamics: RowFunction, clock: Array, longest: float, has_max_step: bool) -> None:
        super().__init__()
        self._dynamics = dynamics
        self._clock = clock
        self._longest = longest
        self._warns = not has_max_step
        # What is hidden from the start is among the plant's cautions.
        self._warns_of_hidden = self._warns and not dynamics.hides_switches()
        self._was_paused = False

    def connect(self) -> None:
        self.pointers[0] = 0
        if self._dynamics.time_switches:
            self.connect_to_python()
        # Conditions on t that appear after a pause in tracing may have been at work during it.
        found_late = self._was_paused and self._dynamics.time_switches
        self._was_paused = self._dynamics.is_paused
        if self._warns_of_hidden and (found_late or self._dynamics.hides_switches()):
            self._warns_of_hidden = False
            warnings.warn(HIDDEN_SWITCHES, stacklevel=1)

    def interpret(self, piece: int, lanes: range) -> None:
        if not (switches := self._dynamics.time_switches):
            return
        clock = self._clock[:, lanes.start : lanes.stop]
        if (found := switches.around(clock[START] + clock[ELAPSED], self._longest)) is not None:
            clock[EARLIEST], clock[LATEST], instant = found
            clock[LENGTH] = np.minimum(clock[LENGTH], instant - clock[START])
        elif self._warns:
            self._warns = False
            warnings.warn(
                f"{self._dynamics.plain.name} has a condition on t that switches too often to find each instant, so a "
                "short pulse may be missed: give Plant a max_step below the shortest",
                stacklevel=1,
            )
