"""`delay-gym export`."""

import warnings

from baselines.cli.evaluate import ready_contenders
from baselines.cli.request import Outcome, Request
from baselines.comparison.kinds import ReadyPolicy, TunedController
from baselines.controllers.classic.discretisation import is_system
from baselines.exporting.exporter import export
from delay_gym import InputError


def run(request: Request) -> Outcome:
    if not request.policies([]):
        raise InputError("name a policy, as in: delay-gym export tuned-pid --config rig/settings.toml --out deploy")
    (contender, *others), task = ready_contenders(request)
    if others:
        raise InputError(f"export takes one policy, not {1 + len(others)}")
    options = None
    if isinstance(contender, ReadyPolicy):
        policy = contender.load()
        if contender.trained_on() is None and not (request["env"] or request.settings or is_system(policy)):
            raise InputError(
                f"{contender.source} does not say what it was trained on: give that with --config, or with --env and "
                "the settings' flags"
            )
        task = contender.own_task(task)
    else:
        policy = contender.source
        if isinstance(contender, TunedController):
            # A refusal should not wait for the tuning.
            with warnings.catch_warnings(action="ignore"):
                own = {key: value for key, value in contender.options.items() if key != "delay_tolerance"}
                export(policy, task, options=own)
        options = contender.tuned_options(task, show_progress=True)
    files = export(policy, task, out=request.new_folder(), options=options, overwrite=request["overwrite"]).files
    return Outcome(f"Wrote {', '.join(map(str, files))}", {"files": files})
