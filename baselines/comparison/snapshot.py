"""A task in the form that is hashed into names and sent to workers."""

import hashlib
import json
import secrets
from dataclasses import dataclass
from functools import cached_property

from baselines.storage import fingerprints, origins
from baselines.storage.files import library_versions, plain
from baselines.tasks.task import Given, Task
from delay_gym import Plant
from delay_gym.settings.references import UserSignal

_LIBRARIES = library_versions()


def hashed(*parts: object) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True, eq=False)
class TaskSnapshot:
    """A task, with a digest of the user's code in it as the client saw that."""

    settings: Given
    digest: fingerprints.Digest | None  # None if it has no code of the user's
    own_code: str

    @classmethod
    def of(cls, task: Task) -> "TaskSnapshot":
        settings = task.settings()
        sources = task.given.get("plant"), task.given.get("nominal", {}).get("plant")
        is_users = any(isinstance(source, Plant) or (isinstance(source, str) and ":" in source) for source in sources)
        has_code = is_users or isinstance(settings.reference, UserSignal)
        code = [settings.plant, settings.reference, settings.nominal.get("plant")]
        digest = fingerprints.digest(code) if has_code else None
        return cls(task.given, digest, origins.own_code())

    @property
    def task(self) -> Task:
        return Task(settings=self.settings)

    @property
    def is_watched(self) -> bool:
        """Whether it holds code of the user's."""
        return self.digest is not None

    @property
    def is_certain(self) -> bool:
        return self.digest is None or self.digest.certain

    @cached_property
    def key(self) -> str:
        """Where we cannot be sure what the result depends on, it is never the same twice."""
        return hashed(self.settings, (self.digest and self.digest.text) if self.is_certain else secrets.token_hex())

    def cell_name(self, kind: str, *inputs: object) -> str:
        """Changes with the task, the inputs, our own code and the libraries."""
        return f"{kind}-{hashed(self.key, *inputs, self.own_code, _LIBRARIES)}"

    def staleness(self) -> str | None:
        if self.own_code != origins.own_code():
            return "a worker holds another version of delay-gym than this process"
        if self.digest and TaskSnapshot.of(self.task).digest != self.digest:
            sources = map(self.settings.get, ("plant", "reference"))
            names = " or ".join(each for each in sources if isinstance(each, str) and ":" in each) or "the plant"
            return f"a worker holds another copy of {names}, or of what it imports, than this process"
        return None
