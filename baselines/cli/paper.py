"""`delay-gym paper`."""

from baselines.cli.request import Outcome, Request
from baselines.studies import FILES, reproduce
from delay_gym import InputError


def run(request: Request) -> Outcome:
    if request.settings:
        raise InputError(
            f"the paper's studies fix their own settings: remove {', '.join(request.settings)} from the file"
        )
    out = request.new_folder()
    request.claim(out, {}, FILES)
    claims = reproduce(out)
    lines = [f"{claim['verdict']}: {claim['claim']}\n    {claim['measured']}" for claim in claims]
    return Outcome("\n".join([*lines, f"Figures and data are in {out}"]), {"out": out, "claims": claims})
