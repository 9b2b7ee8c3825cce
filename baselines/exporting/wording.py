"""What the notes of all formats say."""

import numpy as np
from numpy.typing import ArrayLike

from delay_gym.settings.nominal import NominalModel

OPERATING_POINT = (
    "All values are in the units of the settings. If these count from an operating point, as those of "
    "`delay-gym identify` do, subtract it from measurements and references, and add it to the command."
)


def assumed_timing(nominal: NominalModel) -> str:
    text = (
        f"Call it every {nominal.period:.6g} s. It assumes that a command reaches the plant {nominal.delay:.6g} s "
        f"after its sample, of which {nominal.computation_time:.6g} s is for computing, and that a measurement is "
        f"{nominal.measurement_delay:.6g} s old."
    )
    if any(nominal.path_delays):
        inputs = listed(nominal.plant.path_inputs)
        text += f" That is on the quickest path; those from the inputs {inputs} add {listed(nominal.path_delays)} s."
    if any(nominal.sensor_delays):
        text += f" That is the newest; the measurements are older by {listed(nominal.sensor_delays)} s."
    return text


def listed(numbers: ArrayLike) -> str:
    texts = [f"{each + 0.0:.9g}" for each in np.ravel(numbers)]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
