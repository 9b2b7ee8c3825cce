"""A controller as it is given: by name, as a class, as an object, or as a system of python-control or SciPy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from baselines.controllers import CONTROLLERS, find_controller
from baselines.controllers.base import Controller
from baselines.controllers.classic.discretisation import is_nonlinear, is_system, own_period
from baselines.controllers.classic.users_system import UsersNonlinearSystem, UsersSystem
from baselines.controllers.law import Options
from delay_gym import Settings, values
from delay_gym.values import Array

# What lies between the law and the environment. The analysis and the export read only the law.
_AROUND_THE_LAW = ("predict", "propose", "commit")


def is_own_class(kind: type) -> bool:
    """Return whether it is one of our controllers' classes, and not a user's subclass, which may do anything."""
    return kind in (*CONTROLLERS.values(), UsersSystem, UsersNonlinearSystem)


def is_controller(policy: object) -> bool:
    """Return whether an object, other than a name, is a control law and not an agent or a plain function."""
    is_class = isinstance(policy, type) and issubclass(policy, Controller)
    return is_class or isinstance(policy, Controller | Design) or is_system(policy)


@dataclass(frozen=True, eq=False)
class Design:
    """A controller's class and options, from which the controller for any settings is built.

    If the controller was given as an object, `made` is that object, and stands for itself under all settings.
    """

    kind: type[Controller]
    options: Options = field(default_factory=dict)
    made: Controller | None = None

    @classmethod
    def of(cls, controller: Any, options: Options | None = None) -> "Design":
        if isinstance(controller, Design):
            return controller.changed(options) if options else controller
        if isinstance(controller, type) and issubclass(controller, Controller):
            return cls(controller, options or {})
        if not is_controller(controller):
            return cls(find_controller(controller), options or {})
        if options:
            raise values.refuse("options", options, "left out unless the policy is a controller's name")
        if isinstance(controller, Controller):
            return cls(type(controller), controller.full_options, controller)
        return cls(UsersNonlinearSystem if is_nonlinear(controller) else UsersSystem, {"system": controller})

    @property
    def name(self) -> str:
        return vars(self.kind).get("name", UsersSystem.name if is_own_class(self.kind) else self.kind.__name__)

    @property
    def own_period(self) -> float | None:
        """The one period at which a discrete system runs. None for every other controller."""
        return own_period(self.options["system"]) if "system" in self.options else None

    @property
    def acts_by_its_law(self) -> bool:
        """Whether nothing of the user's stands between the law's command and the action."""
        own = vars(self.made) if self.made else {}
        return all(
            getattr(self.kind, name) is getattr(Controller, name) and name not in own for name in _AROUND_THE_LAW
        )

    def changed(self, options: Options) -> "Design":
        """Return the design with these options on top of its own. It builds a new controller, even for an object."""
        return Design(self.kind, {**self.options, **options})

    def build(self, settings: Settings, per_row: Mapping[str, Array] | None = None) -> Controller:
        """Return the controller. `per_row` gives gains a value for each row of a batch."""
        if self.made is not None:
            return self.made
        return self.kind(settings, self.options, per_row) if per_row else self.kind(settings, self.options)
