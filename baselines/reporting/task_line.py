"""The task in a line: the plant, the delay and the period."""

from collections.abc import Collection

from delay_gym import Settings
from delay_gym.plants import BUILT_IN
from delay_gym.values import low_high

_RANDOM = {"jitter": "jitter", "computation_jitter": "jitter", "loss": "losses", "latency_trace": "a latency log"}


def task_line(settings: Settings, varied: Collection[str] = ()) -> str:
    """`varied` names the settings of a sweep. A scenario may change any."""
    if "scenario" in varied or "plant" in varied:
        return f"Task: it differs with the {'scenario' if 'scenario' in varied else 'plant'}."

    def stated(name: str, text: str) -> str:
        return "varied" if name in varied else text

    delays = ", ".join(dict.fromkeys(_span(*low_high(each)) for each in settings.system_delays))
    further = [words for name, words in _RANDOM.items() if name in (*settings.nominal_model.uncertainty.link, *varied)]
    if longest := max(settings.plant.dead_times, default=0):
        further.append(f"a dead time of {_span(min(settings.plant.dead_times), longest)}")
    parts = [
        f"system delay {stated('system_delay', delays)}" + "".join(f" + {each}" for each in dict.fromkeys(further))
    ]
    if any(late := settings.measurement_delays) or "measurement_delay" in varied:
        parts.append(f"measurement delay {stated('measurement_delay', _span(min(late), max(late)))}")
    period = "each policy's Δc" if settings.sample_period == "asap" else _span(settings.period, settings.period)
    parts.append(f"period {stated('sample_period', period)}")
    if settings.chunk:
        parts.append("chunks" if "chunk" in varied else f"chunks of {settings.chunk.length}")
    return f"Task: {_plant(settings)}; {'; '.join(parts)}."


def _plant(settings: Settings) -> str:
    source = settings.compact()["plant"]
    if isinstance(source, str):
        return f"the {source.replace('_', ' ')}" if source in BUILT_IN else source
    return "your linear plant" if settings.plant.is_linear else "your plant"


def _span(low: float, high: float) -> str:
    factor, unit = (1000, "ms") if high < 1 else (1, "s")
    return f"{' to '.join(dict.fromkeys(f'{factor * each:.4g}' for each in (low, high)))} {unit}"
