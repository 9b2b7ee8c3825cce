"""What a frame is drawn from."""

from dataclasses import dataclass

from delay_gym.simulation.simulator import Simulator


@dataclass
class Moment:
    """The end of a period, and the link during it. Lists have an entry per state or input."""

    time: float
    state: list[float]
    target: list[float]
    issued: list[list[float]]  # the entries of what was sent as the period began, if anything was
    delay: float  # of its first arrival
    later: list[float]  # how long after that it reaches each input
    rate: list[float]
    pieces: list[tuple[float, list[float]]]
    terminated: bool

    @classmethod
    def of(cls, simulator: Simulator, index: int) -> "Moment":
        now = simulator.now
        settings = simulator.settings
        state, target, rate = (rows[:, index].tolist() for rows in (now.state, now.target, now.rate))
        entries = settings.chunk.length if settings.chunk else 1
        was_due = simulator.phase == 1 % settings.every or not now.step[index]
        issued = [simulator.command(age)[:, index].tolist() for age in reversed(range(entries * was_due))]
        pieces = simulator.pieces_of(index) if now.step[index] else []
        inputs = settings.plant.inputs
        paths = now.path_delay[:inputs, index].tolist() or [0.0] * inputs
        return cls(
            now.time.item(index),
            state,
            target,
            issued,
            now.command_delay.item(index) + min(paths),
            [each - min(paths) for each in paths],
            rate,
            pieces,
            now.terminated.item(index),
        )
