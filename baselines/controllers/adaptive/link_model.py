"""The stated link as a Markov chain on the age of the command that the actuator holds."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from delay_gym import LinearPlant, Settings
from delay_gym.settings.chunks import Chunk
from delay_gym.settings.delays import Delay
from delay_gym.settings.nominal import NominalModel
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

# Below the seeds of tuning, and above all that are reported on.
_FIRST_SEED = 2**40 - 2**20
_EPISODES = 128
_STEPS = 300
_PATTERNS = 400
_MOST_MODES = 24


@dataclass(frozen=True)
class LinkModel:
    """A link as patterns of what happens from one decision to the next, as seen at the measured instants."""

    before: NDArray[np.int64]  # the mode at its start
    after: NDArray[np.int64]
    chance: Array  # given the mode before
    plans: list[list[tuple[int, float]]]  # (age, seconds held), with age 0 the command issued at its start
    usual: Array  # each mode's share of the time

    @property
    def ages(self) -> int:
        return 1 + max(age for plan in self.plans for age, _ in plan)

    def chances(self, caution: float) -> Array:
        """Return each pattern's probability by the mode before. `caution` scales the odds that an outage goes on."""
        ageing = self.after > np.maximum(self.before, self.usual.argmax() + 1)
        out_of = (self.before == np.arange(len(self.usual))[:, None]) * self.chance * caution**ageing
        return out_of / out_of.sum(axis=1, keepdims=True)

    @classmethod
    def side_by_side(cls, links: list["LinkModel"]) -> "LinkModel":
        """Return a link that is one of these throughout an episode, each with the same chance."""
        firsts = np.cumsum([0, *(len(each.usual) for each in links)])
        return cls(
            np.concatenate([first + each.before for first, each in zip(firsts, links, strict=False)]),
            np.concatenate([first + each.after for first, each in zip(firsts, links, strict=False)]),
            np.concatenate([each.chance for each in links]),
            [plan for each in links for plan in each.plans],
            np.concatenate([each.usual for each in links]) / len(links),
        )


def link_model(nominal: NominalModel) -> LinkModel:
    """Return the Markov chain of the stated link, estimated by running that link on seeds of its own."""
    computation = min(nominal.computation_time, nominal.decision_period)
    link = nominal.uncertainty.link
    period, chunk = nominal.period, nominal.chunk
    timing = {"sample_period": period, "computation_delay": computation, "chunk": chunk, "duration": period}
    fixed_delay = nominal.horizon - Settings(**{"system_delay": 0, **link}, **timing).nominal_model.delay
    # A late sensor and a dead time also shift the time stamps of a chunk's entries, which the link's delay does not.
    shift = nominal.chunk_schedule.origins[0] if chunk and not chunk.from_arrival else 0.0
    return _sampled(link, period, computation, max(fixed_delay - shift, 0.0), shift, chunk)


@functools.lru_cache(maxsize=8)
def _sampled(
    link: Mapping[str, object], period: float, computation: float, fixed_delay: float, shift: float, chunk: Chunk | None
) -> LinkModel:
    timing = {"sample_period": period, "computation_delay": computation, "chunk": chunk}
    is_random = bool(link or shift)
    drawn = link.get("system_delay")
    link = {**link, "system_delay": drawn.shifted(fixed_delay) if isinstance(drawn, Delay) else fixed_delay}
    if shift:
        link = {**link, "plant": LinearPlant([[-1.0]], [[1.0]], dead_time=shift)}
    nominal = Settings(**link, **timing, duration=period).nominal_model
    length = chunk.length if chunk else 1
    warm_up = round(nominal.usual_longest_delay / nominal.decision_period) + 10
    simulator = Simulator(Settings(**link, **timing, duration=(warm_up + _STEPS) * nominal.decision_period), _EPISODES)
    simulator.reset(range(_FIRST_SEED, _FIRST_SEED + _EPISODES))
    dry_run = simulator.dry_run()
    periods = []
    for step in range(warm_up + _STEPS):
        pieces = [dry_run.pieces() for _ in dry_run.send_numbers(step)]
        lengths, numbers = map(np.concatenate, zip(*pieces, strict=True))
        ages = (step + 1) * length - numbers[:, 0].astype(int)
        last = ages[(lengths > 0).cumsum(axis=0).argmax(axis=0), np.arange(_EPISODES)]
        periods.append((lengths, ages, last // length))
    held = np.array([last for *_, last in periods[warm_up - 1 :]])
    # Rare ages share the last mode. A wide spread of ages is binned.
    youngest, oldest = held.min(), int(np.quantile(held, 0.9995))
    names, modes = np.unique(
        (np.minimum(held, oldest) - youngest) * min(1, _MOST_MODES / (oldest - youngest + 1)) // 1, return_inverse=True
    )
    modes = modes.reshape(held.shape)
    pairs = (modes[:-1] * len(names) + modes[1:]).ravel()
    generator = np.random.default_rng(0)
    kinds, counts = np.unique(pairs, return_counts=True)
    starts = np.bincount(modes[:-1].ravel(), minlength=len(names))
    rows = []
    plans = []
    for kind, count in zip(kinds.tolist(), counts.tolist(), strict=True):
        taken = min(count, int(_PATTERNS * count**0.5 / np.sqrt(counts).sum()) + 1) if is_random else 1
        for index in generator.choice(np.flatnonzero(pairs == kind), taken, replace=False):
            lengths, ages, _ = periods[warm_up + index // _EPISODES]
            episode = index % _EPISODES
            known = np.where(ages[:, episode] < (oldest + 2) * length, ages[:, episode], (oldest + 1) * length)
            plan = zip(known.tolist(), lengths[:, episode].tolist(), strict=True)
            plans.append([piece for piece in plan if piece[1] > 0])
            rows.append((*divmod(kind, len(names)), count / taken / starts[kind // len(names)]))
    before, after, chance = map(np.array, zip(*rows, strict=True))
    return LinkModel(before, after, chance, plans, starts / starts.sum())
