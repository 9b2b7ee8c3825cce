"""Scores any policy on seeded episodes."""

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
    """What `evaluate` returns. Each array has one entry per episode.

    Attributes:
        seed: the episode's.
        cost: the sum of the steps' costs, times the sample period in seconds. Lower is better.
        rmse: of the tracking error over the episode's second half, in the plant's units.
        returns: the sum of the rewards.
        diverged: whether the error passed its bound.
        settings: those that the policy ran under.
        overshoot: a share of the step's height; None unless the reference is a step.
        settling_time: the seconds from the step until the outputs stay within 2% of its height (inf if they never
            do, or the loop is unstable); None unless the reference is a step.
        stochastic: whether the policy draws its actions. Each episode's seed then seeds the draws.
        iae: the integral of abs(r − y), as a sum over the samples and the outputs times the sample period.
        travel: the sum of the absolute changes of the commands, from the trim on.
        stable: whether the sampled loop is, while no limit is reached. None where that cannot be computed: for an
            agent, on a random link, or with chunks.
        stale: with chunks, the share of the time in which the actuator had no fresh entry.
        jump: with chunks, the mean size of the command's step as a new chunk takes over.
        repeats: whether the policy filled each of its chunks with one action.
        trajectories: with `record=True`, arrays by episode and step. "action" has a row for each step, and "time",
            "state" ([x, η]), "observation" and "error" have one for the start too. Rows after an episode's end are NaN.
        violation: with an `output_range`, the furthest that an output was beyond it at a sample.
        at_limit: with that or a `rate_limit`, the share of the periods in which a command was at an end of its range
            or moved at its rate limit.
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
    """Scores a policy on seeded episodes, and returns an `Evaluation`: the cost and more, for each episode.

    Args:
        policy: a controller's name, a Stable-Baselines3 model, any object with a `predict`, a torch module or a
            function of the observation; or a pair of such a policy and the wrapped environment that it plays in.
            The names are baseline, pd, derivative, observer, predictive, truncated, exact_predictive, lqr, lqg, mpc,
            adaptive_mpc, adaptive, markov, imm, pid and smith; docs/reference/controllers.md describes them.
        env: an id or an environment. A policy of your own plays behind a copy of its wrappers.
        episodes: how many to play. Their seeds are `seed`, `seed` + 1, and so on.
        options: of a controller given by name, or the gains of a `Tunable`.
        state: [x, η] at the start of every episode, instead of a drawn one.
        split: "validation" plays episodes that nothing is reported on. Use it to choose checkpoints or hyperparameters.
        one_by_one: never plays a policy of your own in a batch.
        record: also returns the `trajectories`.
        settings: changes to the environment's. The policy's commands are late by its own computation time, Δc,
            unless `computation_delay` is seconds.

    Returns:
        An `Evaluation`. Its `seed`, `cost`, `rmse`, `returns` and `diverged` have an entry per episode, as do
        `overshoot` and `settling_time` for a step. It also has `settings`, `computation_delay` and `stochastic`.

    An episode has diverged if its error passed `max_error`, or without one a bound at the task's own scale. The steps
    that it misses are charged, so that failing early is never cheap.

    `env` may also be any other Gymnasium environment, or its id, for a policy of your own. `settings` then delay it,
    and the result has `seed`, `returns`, `steps` and `terminated` for each episode.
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
