"""A task in the form that is hashed into names and sent to workers."""

import hashlib
import json
import secrets
from dataclasses import dataclass
from functools import cached_property

from baselines.scoring.task import Given, Task
from baselines.storage import fingerprints
from baselines.storage.files import library_versions, plain

_LIBRARIES = library_versions()


def hashed(*parts: object) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True, eq=False)
class TaskSnapshot:
    """A task, with a digest of the user's code in it as the client saw that."""

    settings: Given
    digest: fingerprints.Digest
    own_code: str

    @classmethod
    def of(cls, task: Task) -> "TaskSnapshot":
        settings = task.settings()
        return cls(task.given, fingerprints.digest([settings.plant, settings.reference]), fingerprints.own_code())

    @property
    def task(self) -> Task:
        return Task(settings=self.settings)

    @property
    def imports(self) -> list[str]:
        sources = map(self.settings.get, ("plant", "reference"))
        return [each for each in sources if isinstance(each, str) and ":" in each]

    @cached_property
    def key(self) -> str:
        """Where we cannot be sure what the result depends on, it is never the same twice."""
        return hashed(self.settings, self.digest.text if self.digest.certain else secrets.token_hex())

    def cell_name(self, kind: str, *inputs: object) -> str:
        """Changes with the task, the inputs, our own code and the libraries."""
        return f"{kind}-{hashed(self.key, *inputs, self.own_code, _LIBRARIES)}"

    def staleness(self) -> str | None:
        if self.own_code != fingerprints.own_code():
            return "a worker holds another version of delay-gym than this process"
        if self.imports and TaskSnapshot.of(self.task).digest.text != self.digest.text:
            names = " or ".join(self.imports)
            return f"a worker holds another copy of {names}, or of what it imports, than this process"
        return None
