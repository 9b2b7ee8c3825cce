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
    """A policy that was made without delay, acting on the observation that is predicted for its action's arrival.

    A model is set to the newest observation, and stepped through the actions in flight. `evaluate` and `compare` tell
    it each task's delays. In a loop of your own, call `wrap`. The predictor knows the observations, the actions and the
    delays as stated. It never reads the live environment's state, its `info` or an episode's draws.

    With a right model and a fixed delay, the prediction equals the later observation to rounding, except as follows:

    - For a fraction of a step in `DelayAction`, it predicts the start of the step in which the action arrives.
    - If a `measurement_delay` ends inside a physics step, it is off by the integrator's error.
    - With a `measurement_delay` per part, it corrects the model with each part at that part's own instant.
    - It takes the mean of a random delay or lag, and ignores loss. It uses an observation's true age if
      `observe_ages` shows that.
    - It simulates a lag up to the arrival. The policy still acts through that lag.
    - With a `chunk`, the policy's first entry acts at the arrival, to the nearest step. Under `starts="observation"`
      the plan is moved back by the delay, and loses as many entries at its end. You get a warning if they were due.
    - Where Hopper, Walker2d and InvertedDoublePendulum clip a velocity in the observation, the model keeps its own.

    Our own environments take only `policy`. There the prediction is that of `observation="predicted"`, which is exact
    on the nominal model and takes no time. Give a wrong model as the setting `nominal`. The policy gets the observation
    of its training as it would be at the arrival: the predicted error and actuator, the reference at that time, and its
    own latest commands. If its training is not known, that is the task's observation without delay, jitter, loss and
    chunks. Give a pair `(policy, env)` to state another.

    Args:
        policy: whatever `evaluate` takes. Its own wrappers, such as a `VecNormalize` or a frame stack, get the
            predicted observations. A controller must be an object of `make_policy`.
        model: an environment without delay, or its id, to predict with. It may be wrong. By default it is a copy of
            the task's, with any changes to its MuJoCo model and with the wrappers that lie inside the delay.
        step_size: the longest step of a MuJoCo model's integrator, in seconds. It is shortened so that whole steps
            fill the environment's step. By default it is the model's own.
        state_of: a function from an observation to the model's state. That is `(qpos, qvel)` in MuJoCo, and otherwise
            what the model's `set_state` takes, or its `state`. Gymnasium's classic-control and MuJoCo tasks need none,
            except Pusher. You get a warning if the model, set to an observation, does not step to the next one.
        time_per_step: the seconds that one step of the model takes. The steps from the observation to the arrival are
            added to the computation delay, and must fit between two decisions. A step that an arrival cuts counts as
            two. Results give the sum as `prediction_delay`.

    Attributes:
        policy: the policy inside, which acts on the observations of `wrap`.

    Methods:
        wrap(env): Return a delayed environment with predicted observations. `env` is a `DelayMujoco`, a `DelayAction`,
            or one of our own with `observation="predicted"`. Put the policy's own wrappers around the result.

    Example:
        >>> import baselines
        >>> def balance(observation):
        ...     return [observation @ [0.3, 6, 0.5, 0.8]]
        >>> cured = baselines.PredictivePolicy(balance)
        >>> baselines.evaluate(cured, "InvertedPendulum-v5", episodes=1, duration="50 steps", system_delay=0.2).returns
        array([50.])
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
