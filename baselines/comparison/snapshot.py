"""A task in the form that is hashed into names and sent to workers."""

import hashlib
import json
import secrets
from dataclasses import dataclass
from functools import cached_property

from baselines.storage import origins
from baselines.storage.files import library_versions, plain
from baselines.storage.fingerprints import Digest
from baselines.tasks.task import Given, Task

_LIBRARIES = library_versions()


def hashed(*parts: object) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True, eq=False)
class TaskSnapshot:
    """A task, with a digest of the code in it as the client saw that."""

    kind: type[Task]
    world: object
    settings: Given
    digest: Digest | None  # None if it has no code but ours
    is_portable: bool
    own_code: str

    @classmethod
    def of(cls, task: Task) -> "TaskSnapshot":
        return cls(type(task), task.world, task.in_effect, task.digest(), task.is_portable, origins.own_code())

    @property
    def task(self) -> Task:
        return self.kind(self.world, self.settings)

    @property
    def is_watched(self) -> bool:
        """Whether it holds code of the user's."""
        return self.digest is not None

    @cached_property
    def key(self) -> str:
        """A hash of the task. Where we cannot be sure what a result depends on, it is never the same twice."""
        is_certain = self.digest is None or self.digest.certain
        return hashed(self.settings, (self.digest and self.digest.text) if is_certain else secrets.token_hex())

    def cell_name(self, kind: str, *inputs: object) -> str:
        """Return a name that changes with the task, the inputs, our own code and the libraries."""
        return f"{kind}-{hashed(self.key, *inputs, self.own_code, _LIBRARIES)}"

    def staleness(self) -> str | None:
        if self.own_code != origins.own_code():
            return "a worker holds another version of delay-gym than this process"
        if self.digest and (task := self.task).digest() != self.digest:
            sources = map(self.settings.get, ("plant", "reference"))
            names = " or ".join(each for each in sources if isinstance(each, str) and ":" in each) or task.env_id
            return f"a worker holds another copy of {names}, or of what it imports, than this process"
        return None
