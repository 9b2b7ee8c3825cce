"""`delay-gym suite`."""

import re
import warnings

from baselines.cli.request import Outcome, Request, resumable
from baselines.suite.merging import merge_suites
from baselines.suite.running import run_suite
from delay_gym import InputError, values


def run(request: Request) -> Outcome:
    request.refuse_settings("the suite's tasks have")
    if values.flag("merge", request["merge"]):
        return _merge(request)
    if not (policies := request.policies([])) and not request["recompute"]:
        raise InputError("name a policy, or your function as module:function, as in: delay-gym suite lqg")
    out = request.new_folder()
    passed = ("suite", "seeds", "quick", "jobs", "scheduler", "overwrite", "one_by_one", "recompute", "access")
    keys = {key: request[key] for key in passed}
    keys["tasks"] = None if request["tasks"] is None else request.listed("tasks")
    with resumable("suite", out), warnings.catch_warnings():
        # The text lists the failures and the warnings itself.
        warnings.filterwarnings("ignore", module=re.escape(__name__))
        return Outcome.of(run_suite(policies, out=out, **keys))


def _merge(request: Request) -> Outcome:
    playing = ("suite", "tasks", "seeds", "quick", "recompute", "jobs", "scheduler", "one_by_one", "access")
    if given := [key for key in playing if key in request.given]:
        raise InputError(f"--merge takes its folders as they are, and plays nothing: remove {', '.join(given)}")
    return Outcome.of(merge_suites(request.policies([]), out=request.new_folder(), overwrite=request["overwrite"]))
