"""`delay-gym paper`."""

from baselines.cli.request import Outcome, Request
from baselines.paper import FILES, reproduce
from baselines.storage.folders import workplace


def run(request: Request) -> Outcome:
    request.refuse_settings("the paper's studies fix")
    out = request.new_folder()
    with workplace(out, {"command": "paper"}, FILES, request["overwrite"]) as (_, stage):
        claims = reproduce(stage)
    lines = [f"{claim['verdict']}: {claim['claim']}\n    {claim['measured']}" for claim in claims]
    return Outcome("\n".join([*lines, f"Figures and data are in {out}"]), {"out": out, "claims": claims})
