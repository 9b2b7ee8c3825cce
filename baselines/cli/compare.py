"""`delay-gym compare` and `delay-gym sweep`: a comparison is a sweep of one point."""

from baselines import learning
from baselines.cli.request import Outcome, Request, resumable
from baselines.comparison import grid
from baselines.comparison.comparing import Plan, begun_with, carry_out
from baselines.comparison.contenders import split_label, usual_policies, with_timesteps
from baselines.comparison.scheduling import Workers, usable_cores
from baselines.learning import presets
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError


def run(request: Request) -> Outcome:
    sweeping = request.command == "sweep"
    task = request.any_task()
    out = request.new_folder()
    axes = grid.parse_axes(request["vary"], task.setting_names)
    named = request.policies([])
    options = request.options(split_label(named[0])[0] if len(named) == 1 and request["policies"] else None)
    stored = begun_with(out, request.command, request["overwrite"])
    generation = request.whole("presets", 1, presets.GENERATION, stored["presets"])
    timesteps = None if request["timesteps"] is None else request.whole("timesteps", 0, 10**10)
    usual: list[str] = []
    notes: list[str] = []
    if not isinstance(task, PlantTask):
        if not named:
            raise InputError(f"name your policies for {task.env_id}, as in: --policies mine=model.zip")
    elif request["policies"] is None:
        usual, notes = usual_policies(task, options, sweeping)
        if stored.get("format_version") == 1:
            # A folder that is resumed keeps the usual policies of the release that began it.
            usual = [name for name in usual if name in stored.get("policies", usual)]
        if not learning.is_available() and timesteps != 0:
            notes.append(f"To add a trained agent: {learning.INSTALL_HINT}")
    first_look = not sweeping and isinstance(task, PlantTask)
    contenders, chosen = with_timesteps(request.policies(usual), options, timesteps, first_look, generation)
    seeds = request.training_seeds(3 if sweeping else 1)
    plan = Plan(
        request.command,
        task,
        contenders,
        request.episodes(),
        seeds,
        axes,
        chosen,
        generation,
        request["one_by_one"],
        request.worlds(),
        request["access"],
    )
    workers = Workers(request.whole("jobs", 1, 1024, usable_cores() if sweeping else 1), request["scheduler"])
    with resumable(request.command, out):
        return Outcome.of(carry_out(plan, out, workers, request["overwrite"], notes))
