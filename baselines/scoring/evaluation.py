"""Scores any policy on seeded episodes."""

# Keeps the signatures short in help(), which would spell out NumPy's types.
from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.policies.players import Player, Terms, is_ours, prepare
from baselines.stability.judging import is_stable
from baselines.tasks import seeds
from baselines.tasks.choosing import task_in, with_model
from baselines.tasks.environments import refuse_wrappers, stack_of
from baselines.tasks.plant_task import DEFAULT_ENV
from baselines.tasks.recorders import Totals
from baselines.tasks.rollout import Flags, Scores
from baselines.tasks.step_response import is_step_task
from baselines.tasks.trajectories import Trajectories
from baselines.yardsticks import out_of_reach
from delay_gym import Settings, limits, values
from delay_gym.values import Array

# Somebody else's environment plays slowly, so a point of its learning curve takes few episodes.
VALIDATION_RETURNS = seeds.VALIDATION_EPISODES[:5]


@dataclass(frozen=True)
class Evaluation:
    """The result of `baselines.evaluate`. Each array has one entry per episode.

    Attributes:
        seed: the episode's seed.
        cost: the sum of the steps' costs, times the sample period in seconds. Lower is better. An episode that ends
            early is charged for the steps that it misses.
        rmse: the RMS tracking error over the episode's second half, in the plant's units.
        returns: the sum of the rewards.
        diverged: whether the error passed `max_error`, or without one a bound at the task's own scale.
        iae: the integral of abs(r − y): its sum over the samples and the outputs, times the sample period.
        travel: the sum of the absolute changes of the commands, starting from the trim.
        overshoot: the overshoot as a share of the step's height. None unless the reference is a step.
        settling_time: the seconds from the step until the outputs stay within 2% of its height. It is inf if they
            never do or the loop is unstable, and None unless the reference is a step.
        violation: with an `output_range`, the furthest that an output was beyond it at a sample.
        at_limit: with an `output_range` or a `rate_limit`, the share of the periods in which a command was at an end
            of its range or moved at its rate limit.
        stale: with chunks, the share of the time in which the actuator had no fresh entry.
        jump: with chunks, the mean size of the command's step as a new chunk takes over.
        repeats: whether the policy filled each of its chunks with one action.
        stable: whether the sampled loop is stable while no limit is reached. None where that cannot be computed, as
            for an agent, on a random link, or with chunks.
        stochastic: whether the policy draws its actions. Each episode's seed then seeds the draws.
        computation_delay: the computation time that the policy paid, in seconds.
        settings: the `delay_gym.Settings` that the policy ran under.
        trajectories: with `record=True`, a dict of arrays by episode and step. "action" has a row for each step.
            "time", "state" (the plant's, then the actuator's output), "observation" and "error" have one for the start
            too. Rows after an episode's end are NaN.

    Example:
        >>> import baselines
        >>> played = baselines.evaluate("lqr", episodes=3, record=True)
        >>> played.cost.shape, played.trajectories["error"].shape, played.computation_delay
        ((3,), (3, 201, 2), 0.025)
    """

    seed: NDArray[np.int64]
    cost: Array
    rmse: Array
    returns: Array
    diverged: Flags
    settings: Settings
    overshoot: Array | None = None
    settling_time: Array | None = None
    stochastic: bool = False
    iae: Array | None = None
    travel: Array | None = None
    stable: bool | None = None
    stale: Array | None = None
    jump: Array | None = None
    repeats: bool = False
    trajectories: Trajectories | None = None
    violation: Array | None = None
    at_limit: Array | None = None

    @property
    def computation_delay(self) -> float:
        """The Δc that the policy paid, in seconds."""
        return self.settings.computation_time


@dataclass(frozen=True)
class Returns:
    """What `evaluate` returns for an environment that is not ours. Each array has one entry per episode.

    Attributes:
        seed: the episode's.
        returns: the sum of the rewards.
        steps: the episode's length, in the environment's own steps.
        terminated: whether the task ended it, and not the time limit.
        stochastic: whether the policy draws its actions. Each episode's seed then seeds the draws.
        wrappers: the names of those that the policy brought along, outermost first.
        repeats: whether the policy gave single actions, which were repeated to fill its chunks.
        trajectories: with `record=True`, "observation", "action" and "reward" by episode and step, as in `Evaluation`.
        prediction_delay: the seconds that a `PredictivePolicy` paid for its model's steps, as computation delay.
    """

    seed: NDArray[np.int64]
    returns: Array
    steps: NDArray[np.int64]
    terminated: Flags
    stochastic: bool = False
    wrappers: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    repeats: bool = False
    trajectories: Trajectories | None = None
    prediction_delay: float = 0.0


def evaluate(
    policy: Any,
    env: Any = DEFAULT_ENV,
    *,
    episodes: int = 100,
    seed: int = seeds.REPORTING,
    options: Mapping[str, Any] | None = None,
    state: ArrayLike | None = None,
    split: str = "test",
    one_by_one: bool = False,
    record: bool = False,
    **settings: Any,
) -> Evaluation | Any:
    """Play one policy on seeded episodes, and return each episode's cost and other figures.

    Args:
        policy: a controller's name, a Stable-Baselines3 model, any object with a `predict`, a torch module or a
            function of the observation; or a pair of such a policy and the wrapped environment that it plays in.
            The names are baseline, pd, derivative, observer, predictive, truncated, exact_predictive, lqr, lqg, mpc,
            adaptive_mpc, adaptive, markov, imm, pid and smith. Open a saved model with `baselines.load_agent`.
        env: an environment or its id. A policy of your own plays behind a copy of its wrappers. Any Gymnasium
            environment will do for a policy of your own, and `settings` then state its delays.
        episodes: how many episodes to play.
        seed: the seed of the first episode, which the others follow.
        options: the options of a controller that is given by name, or the gains of a `baselines.Tunable`.
        state: the plant's state followed by the actuator's output, at the start of every episode. By default each
            episode draws its start.
        split: "test" plays the episodes that results are reported on. "validation" plays others: use it while you
            choose checkpoints or hyperparameters.
        one_by_one: whether to play a policy of your own one episode at a time, and never in a batch.
        record: whether to keep every step, as the result's `trajectories`.
        **settings: changes to the environment's settings, such as `system_delay=0.3`. Times are in seconds. Each
            policy pays its own computation time, unless `computation_delay` is a number.

    Returns:
        A `baselines.Evaluation`, whose `cost`, `rmse`, `returns` and `diverged` have an entry for each episode. In
        another Gymnasium environment the result has the arrays `seed`, `returns`, `steps` and `terminated`.

    Example:
        >>> import baselines
        >>> played = baselines.evaluate("predictive", episodes=10, system_delay=0.5)
        >>> print(f"{played.cost.mean():.2f}", played.diverged.sum())
        0.26 0
    """
    scored = scored_seeds(seed, episodes)
    if values.choice("split", split, ("test", "validation")) == "validation":
        scored = range(seeds.VALIDATION + scored.start, seeds.VALIDATION + scored.stop)
    task, wrapped = task_in(env, settings)
    if state is not None:
        with_model(task, "state")
    if wrapped is not None and is_ours(policy):
        refuse_wrappers(stack_of(wrapped))
    terms = Terms(wrapped, one_by_one=values.flag("one_by_one", one_by_one), record=values.flag("record", record))
    player = prepare(policy, task, options, terms)
    # Our own environments tell of their log as they read it.
    for warning in [] if player.paid else task.warnings():
        warnings.warn(warning, stacklevel=2)
    return evaluation_of(player, player.score(scored, state), scored, state)


def scored_seeds(first: object, episodes: object, most: int = limits.ENVIRONMENTS) -> range:
    start = values.whole("seed", first, 0, int(limits.MAGNITUDE))
    return range(start, start + values.whole("episodes", episodes, 1, most))


def evaluation_of(player: Player, scores: Scores | Totals, episodes: range, state: ArrayLike | None = None) -> Any:
    """Return the `Evaluation` of played episodes, or their `Returns` in somebody else's environment."""
    if isinstance(scores, Totals):
        wrappers = tuple(type(each).__name__ for each in player.profile.wrappers)
        totals = scores.returns, scores.steps, scores.terminated
        repeats = bool(player.loop and player.loop.has_repeated)
        further = repeats, scores.trajectories or None, player.prediction_delay
        return Returns(np.array(episodes), *totals, player.is_stochastic, wrappers, (), *further)
    settings = player.settings
    cost, out_of_bounds = out_of_reach.floored(settings, episodes, state, scores)
    for warning in [*settings.cautions(), *(out_of_reach.beyond_limits(settings) or out_of_bounds)]:
        warnings.warn(warning, stacklevel=3)
    stable = is_stable(player.controller, settings, episodes) if player.controller else None
    is_step = is_step_task(settings)
    return Evaluation(
        seed=np.array(episodes),
        cost=cost,
        rmse=scores.rmse,
        returns=scores.returns,
        diverged=scores.diverged,
        settings=settings,
        overshoot=scores.overshoot if is_step else None,
        settling_time=np.where(stable is False, np.inf, scores.settling_time) if is_step else None,
        stochastic=player.is_stochastic,
        iae=scores.iae,
        travel=scores.travel,
        stable=stable,
        violation=scores.violation if settings.output_range else None,
        at_limit=scores.at_limit if settings.true_model.constraints.limits_plans else None,
        stale=scores.stale if settings.chunk else None,
        jump=scores.jump if settings.chunk else None,
        repeats=bool(scores.repeats.all()),
        trajectories=scores.trajectories or None,
    )


def validation_mean(player: Player) -> float:
    """Return the mean cost of the validation episodes, or in somebody else's environment the mean return of a few."""
    if player.paid:
        return float(player.score(seeds.VALIDATION_EPISODES).cost.mean())
    return float(player.score(VALIDATION_RETURNS).returns.mean())
