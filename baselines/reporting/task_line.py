"""The task in a line: the plant, the delay and the period."""

from collections.abc import Collection

from delay_gym import Settings
from delay_gym.plants import BUILT_IN
from delay_gym.values import low_high

_RANDOM = {"jitter": "jitter", "computation_jitter": "jitter of Δc", "loss": "losses"}


def task_line(settings: Settings, varied: Collection[str] = ()) -> str:
    """Return the task in a line. `varied` names the settings of a sweep, and a scenario may change any."""
    if "scenario" in varied or "plant" in varied:
        return f"Task: it differs with the {'scenario' if 'scenario' in varied else 'plant'}."

    def stated(name: str, text: str) -> str:
        return "varied" if name in varied else text

    scenario = settings.given().get("scenario")
    parts = [_plant(settings) + f" in the scenario {scenario}" * bool(scenario), _system_delay(settings, varied)]
    drawn = settings.drawn_measurement_delay
    if any(late := (drawn.low, drawn.high) if drawn else settings.measurement_delays) or "measurement_delay" in varied:
        parts.append(f"measurement delay {stated('measurement_delay', _span(min(late), max(late)))}")
    period = "each policy's Δc" if settings.sample_period == "asap" else _span(settings.period, settings.period)
    parts.append(f"period {stated('sample_period', period)}")
    if settings.chunk:
        parts.append("chunks varied" if "chunk" in varied else f"chunks of {settings.chunk.length}")
    if settings.nominal:
        parts.append(f"the nominal model has its own {' and '.join(settings.nominal)}")
    return f"Task: {'; '.join(parts)}."


def _system_delay(settings: Settings, varied: Collection[str]) -> str:
    own = ", ".join(dict.fromkeys(_span(*low_high(each)) for each in settings.system_delays))
    terms = ["varied" if "system_delay" in varied else own]
    if settings.system_jitter and "system_delay" not in varied:
        terms.append(f"{_span(0, settings.system_jitter.high)} drawn for each command")
    if log := settings.latency_trace:
        logged = "a varied log" if "latency_trace" in varied else f"{_span(log.array.min(), log.high)} from a trace"
        terms = [logged] if terms == [_span(0, 0)] else [*terms, logged]
    for name, words in _RANDOM.items():
        if name in varied or name in settings.nominal_model.uncertainty.link:
            terms.append(f"varied {words}" if name in varied else words)
    if longest := max(settings.plant.dead_times, default=0):
        terms.append(f"a dead time of {_span(min(settings.plant.dead_times), longest)}")
    return f"system delay {' + '.join(terms)}"


def _plant(settings: Settings) -> str:
    source = settings.compact()["plant"]
    if isinstance(source, str):
        return f"the {source.replace('_', ' ')}" if source in BUILT_IN else source
    return "your linear plant" if settings.plant.is_linear else "your plant"


def _span(low: float, high: float) -> str:
    factor, unit = (1000, "ms") if high < 1 else (1, "s")
    return f"{' to '.join(dict.fromkeys(f'{factor * each:.4g}' for each in (low, high)))} {unit}"
