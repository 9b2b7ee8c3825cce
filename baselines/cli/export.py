"""`delay-gym export`."""

import warnings

from baselines.cli.evaluate import ready_contenders
from baselines.cli.request import Outcome, Request
from baselines.comparison.laws import TunedController
from baselines.comparison.ready import ReadyPolicy
from baselines.exporting.exporter import export
from baselines.tasks.choosing import with_model
from delay_gym import InputError


def run(request: Request) -> Outcome:
    if not request.policies([]):
        raise InputError("name a policy, as in: delay-gym export tuned-pid --config rig/settings.toml --out deploy")
    request.refuse_worlds()
    (contender, *others), task = ready_contenders(request)
    if others:
        raise InputError(f"export takes one policy, not {1 + len(others)}")
    if isinstance(contender, ReadyPolicy):
        policy = contender.policy()
        if contender.trained_on() is None and not (request["env"] or request.settings or contender.is_controller):
            raise InputError(
                f"{contender.source} does not say what it was trained on: give that with --config, or with --env and "
                "the settings' flags"
            )
        task = task.changed(**contender.own_settings(task))
    else:
        task = with_model(task, contender.source)
        if isinstance(contender, TunedController):
            # A refusal should not wait for the tuning.
            with warnings.catch_warnings(action="ignore"):
                export(contender.untuned, task)
        policy = contender.design(task, show_progress=True)
    files = export(policy, task, out=request.new_folder(), overwrite=request["overwrite"]).files
    return Outcome(f"Wrote {', '.join(map(str, files))}", {"files": files})
