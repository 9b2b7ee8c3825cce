"""`PredictivePolicy`, and the way to put its predictor into a task."""

from dataclasses import replace
from typing import Any, NoReturn

import gymnasium

from baselines.controllers.base import Controller
from baselines.controllers.design import is_controller
from baselines.policies.inspection import HoldsPolicy, Profile, profile_of, refuse_unmade
from baselines.policies.prediction.modelling import Prediction
from baselines.policies.prediction.nominal import NominalPredictor, undelayed_settings
from baselines.policies.prediction.predictor import Predictor, delay_in
from baselines.policies.prediction.states import StateOf
from baselines.tasks.environments import settings_of
from baselines.tasks.gym_source import Env, is_gym_env
from baselines.tasks.gym_task import GymTask
from delay_gym import InputError, Settings, values


class PredictivePolicy(HoldsPolicy):
    """Lets a policy that was made without delay act on the observation predicted for its action's arrival.

    A model is set to the newest observation, and stepped through the actions in flight as the stated delays say.
    `evaluate` and `compare` give it each task's delays. In a loop of your own, call `wrap`.

    Args:
        policy: whatever `evaluate` takes, with its wrappers. A controller must be an object of `make_policy`.
        model: an environment without delay, or its id, to predict with. By default a copy of the task's.
        step_size: the longest step of a MuJoCo model's integrator, in seconds. By default the model's own.
        state_of: a function from an observation to the model's state: (qpos, qvel) in MuJoCo, and otherwise what its
            `set_state` takes, or its `state`. Gymnasium's MuJoCo and classic-control tasks need none, but for Pusher.
        time_per_step: the seconds that one step of the model takes. Their sum is added to the computation delay.

    Our own environments predict on their nominal model, and take only the `policy`.

    Example:
        evaluate(PredictivePolicy(model), "HalfCheetah-v5", system_delay="5 steps")
    """

    def __init__(
        self,
        policy: Any,
        model: Env | str | None = None,
        step_size: float | str | None = None,
        state_of: StateOf | None = None,
        *,
        time_per_step: float | str = 0.0,
    ) -> None:
        if isinstance(policy, PredictivePolicy):
            raise InputError("the policy is a PredictivePolicy already, and would predict twice")
        refuse_unmade(policy)
        if isinstance(policy, str) or (is_controller(policy) and not isinstance(policy, Controller)):
            raise values.refuse("policy", policy, "an object: for a controller, make_policy(it, an env without delay)")
        self.policy = policy
        self._how = Prediction(model, step_size, state_of, time_per_step)

    def wrap(self, env: Env) -> Env:
        """Return the delayed environment with predicted observations, in which the policy plays as without delay.

        Args:
            env: a `DelayMujoco` or a `DelayAction`, or one of our own environments with `observation="predicted"`.
                The policy's own wrappers, such as a `VecNormalize`, go around the result.

        Example:
            env = PredictivePolicy(model).wrap(DelayMujoco(gym.make("Hopper-v5"), "20ms"))
        """
        if not isinstance(env, gymnasium.Env):
            raise values.refuse("env", env, "a single environment: wrap each one of a vector")
        if not is_gym_env(env):
            # The environment's own kind of observation is the predictor's, and says nothing of the policy's.
            usual = Settings(**settings_of(env).given() | {"observation": "augmented"})
            return NominalPredictor(env, undelayed_settings(self.profile(), usual, knows_mode=False))
        if self._how.time_per_step:
            allowed = "left out in a loop of your own: give the delay wrapper a computation_delay"
            raise values.refuse("time_per_step", self._how.time_per_step, allowed)
        return Predictor(env, self._how)

    def predict(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Refuse, since an observation does not tell the delays."""
        raise InputError(
            "a PredictivePolicy must know the delays. In a loop of your own, write env = predictive.wrap(env), and "
            "let predictive.policy act on that environment's observations"
        )

    def profile(self) -> Profile:
        return replace(profile_of(self.policy), prediction=self._how)


def behind_predictor(own: Profile, task: GymTask) -> tuple[Profile, GymTask, float]:
    """Return the profile with the predictor innermost, the task with the prediction's time, and those seconds."""
    with task.opened() as env:
        if (wrapper := delay_in(env)) is None:
            return own, task, 0.0
        predictor = Predictor(env, own.prediction)
    recipe = getattr(own.policy, "recipe", None)
    was_shown_more = recipe is not None and any(recipe.settings.get(name) for name in task.policy_settings)
    seen = getattr(own.observation_space, "shape", None)
    if was_shown_more or seen == env.observation_space.shape != predictor.observation_space.shape:
        raise InputError("the policy observes actions or ages, and so allows for the delay itself: give it as it is")
    if seconds := predictor.seconds:
        link = wrapper.stated.link
        task = task.changed(computation_delay=seconds + (link.settings.computation_time if link else 0.0))
    return replace(own, wrappers=[*own.wrappers, predictor]), task, seconds
