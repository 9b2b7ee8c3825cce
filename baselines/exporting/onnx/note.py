"""The note beside an ONNX file: how to call it, and how to build its observation."""

import json
from typing import NamedTuple

from baselines.exporting.onnx.stages import Chain
from baselines.exporting.wording import OPERATING_POINT, assumed_timing, listed
from baselines.policies.players import Player
from baselines.storage.files import plain
from baselines.tasks.gym_task import GymTask
from delay_gym import Settings
from delay_gym.settings.layout import observation_layout, observation_size

MODEL_FILE = "policy.onnx"
NOTE_FILE = "policy.md"
_NO_MARGIN = "No margin is known for a network: score it under other delays with `delay-gym evaluate`."


class _About(NamedTuple):
    """What the note says of the task."""

    assumptions: str
    command: str
    action: str
    before_start: str
    layout: dict[str, slice]
    meanings: dict[str, str]


def note(player: Player, size: int, chain: Chain, miss: float) -> str:
    """Return the note's text.

    `size` counts the entries of the file's observation. `miss` is the largest error of an action in the check.
    """
    about = _of_gym_task(player.task, size) if player.task else _of_plant(player.settings, size)
    centre, reach, are_whole = chain.commands
    limits = "a whole number " * are_whole + f"from {listed(centre - reach)} to {listed(centre + reach)}"
    tensors = [
        ("input `observation`", size, "see below"),
        ("input `memory`", chain.memory_size, "zeros at the start, and then the last `next_memory`"),
        ("output `command`", len(centre), f"what to send, {limits}{about.command}"),
        ("output `action`", len(centre), f"the same from −1 to 1{about.action}"),
        ("output `next_memory`", chain.memory_size, "for the next call"),
    ]
    parts = about.layout.items()
    return "\n".join(
        [
            f"# {MODEL_FILE}",
            "",
            about.assumptions,
            "",
            "| tensor (float32) | shape | holds |",
            "|---|---|---|",
            *(f"| {name} | (batch, {width}) | {text} |" for name, width, text in tensors if width),
            "",
            "## The observation",
            "",
            "Give it as it is: any normalisation is inside. Below, u(1) is the last command, u(2) the one before, and "
            f"so on. Those before the start are {about.before_start}.",
            "",
            "| entries | part | holds |",
            "|---|---|---|",
            *(f"| {_span(part)} | `{name}` | {about.meanings[name]} |" for name, part in parts if _span(part)),
            "",
            f"In onnxruntime, its actions differed from the agent's by at most {miss:.0e} on simulated episodes.",
            "",
        ]
    )


def _of_plant(settings: Settings, size: int) -> _About:
    nominal = settings.nominal_model
    layout = observation_layout(settings)
    if size > observation_size(layout):
        layout["measurement"] = slice(observation_size(layout), size)
    assumptions = f"{assumed_timing(nominal)} {_NO_MARGIN}\n\n{OPERATING_POINT}"
    action = ", as the environment's `step` takes it"
    rate = ""
    if nominal.constraints.limits_rate:
        rate = f". Hold it within {listed(nominal.move)} of the last, and count that as the command sent"
    return _About(assumptions, rate, action, listed(nominal.trim), layout, _meanings(settings))


def _of_gym_task(task: GymTask, size: int) -> _About:
    layout = {"observation": slice(0, size)}
    meanings = {"observation": "the newest that has arrived, as Gymnasium's `flatten` gives it"}
    with task.opened() as env:
        if env.has_wrapper_attr("actions_shown") and (own := env.get_wrapper_attr("layout")).appends:
            layout = {name: getattr(own, name) for name in ("observation", "actions", "output", "ages")}
            meanings["actions"] = f"u(1) to u({own.actions_shown}), each flattened: a discrete one is one-hot"
            meanings["output"] = "that of the actuator's lag, when the observation was taken"
            meanings["ages"] = "in steps: that of the observation or of each part, and then that of the acting action"
    period = f"every {task.period:.6g} s" if task.period else "once a step"
    settings = json.dumps(plain(task.in_effect))
    assumptions = f"Call it {period}. It is for `{task.env_id}` with the settings `{settings}`. {_NO_MARGIN}"
    action = ". The environment's `step` takes `command`"
    return _About(assumptions, "", action, "the `neutral_action`, by default the one nearest to 0", layout, meanings)


def _meanings(settings: Settings) -> dict[str, str]:
    nominal = settings.nominal_model
    plant = settings.plant
    sensed = "outputs" if settings.sensor == "outputs" else "state"
    error = f"the measured {sensed}, less what would be measured if the plant followed the reference exactly"
    if nominal.sensors.of_tracked == list(range(nominal.sensors.count)):
        error = "the measurement less the reference, y − r"
    ahead = f"the same, {nominal.delay:.6g} s from now"
    if not settings.preview:
        ahead += ", as continued from the present values. For a set-point it equals `reference`"
    predicted = f"as the model predicts it for {nominal.delay:.6g} s from now. The rig must compute this itself"
    shown = 1 if settings.observation == "predicted" else len(nominal.ages_in_flight)
    truth = "A rig must measure this"
    return {
        "error": error + "; angles from −π to π" * bool(nominal.sensors.angles),
        "reference": "r, and then its first three derivatives by time"
        + ", each for all outputs" * (plant.channels > 1),
        "reference_ahead": ahead,
        "preview": f"the same as `reference`, at each of the next {settings.preview_steps} samples",
        "commands": f"u(1) to u({shown})" + ", each for all inputs" * (plant.inputs > 1),
        "actuator": f"the actuator's true output. {truth}" if settings.observation == "state" else _actuator(settings),
        "predicted_error": f"the state less its target, {predicted}",
        "predicted_actuator": f"the actuator's output, {predicted}",
        "true_error": f"the state less its target, without noise or delay. {truth}",
        "parameters": f"the true delay, actuator rate and gain, and any drawn parameters. {truth}",
        "measurement": f"the measured {sensed}. The environment's observation lacks this part",
    }


def _actuator(settings: Settings) -> str:
    nominal = settings.nominal_model
    keep, ages, weights = nominal.lag_update
    updates = []
    for index in range(settings.plant.inputs):
        terms = zip((keep[index], *weights[index]), ("a", *(f"u({age + 1})" for age in ages[index])), strict=True)
        updates.append("a ← " + " + ".join(f"{weight:.9g}·{name}" for weight, name in terms if weight))
    each = ", for each input in turn" * (len(updates) > 1)
    return f"a = {listed(nominal.trim)} at the first call. Before each later one{each}: {'; '.join(updates)}"


def _span(part: slice) -> str:
    return {0: "", 1: str(part.start)}.get(part.stop - part.start, f"{part.start} to {part.stop - 1}")
