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
    delay: float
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
        return cls(
            now.time.item(index),
            state,
            target,
            issued,
            now.command_delay.item(index) + min(now.path_delay[:, index].tolist(), default=0.0),
            rate,
            pieces,
            now.terminated.item(index),
        )
