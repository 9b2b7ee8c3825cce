"""What a frame is drawn from."""

from dataclasses import dataclass

from delay_gym.simulation.simulator import Simulator


@dataclass
class Moment:
    """The end of a period, and the link during it. Lists have an entry per state or input."""

    time: float
    state: list[float]
    target: list[float]
    issued: list[float]
    delay: float
    rate: list[float]
    pieces: list[tuple[float, list[float]]]
    terminated: bool

    @classmethod
    def of(cls, simulator: Simulator, index: int) -> "Moment":
        now = simulator.now
        state, target, issued, rate = (
            rows[:, index].tolist() for rows in (now.state, now.target, simulator.command(), now.rate)
        )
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
