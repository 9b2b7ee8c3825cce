"""`delay-gym suite`."""

import warnings

from baselines.cli.request import Outcome, Request
from baselines.comparison.suite import run_suite
from delay_gym import InputError


def run(request: Request) -> Outcome:
    request.refuse_settings("the suite's tasks have")
    if not (policies := request.policies([])):
        raise InputError("name a policy, or your function as module:function, as in: delay-gym suite lqg")
    out, keys = (
        request.new_folder(),
        {key: request[key] for key in ("seeds", "quick", "jobs", "scheduler", "overwrite")},
    )
    try:
        # The text lists the failures itself.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "failed: ")
            result = run_suite(policies, out=out, **keys)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"Finished work is kept. To continue: delay-gym suite --config {out / 'settings.json'} --out {out}"
        ) from None
    return Outcome(str(result), result.to_dict(), 1 if result.failures else 0)
