import gymnasium as gym
import numpy as np
import pytest
from helpers import BUILT_IN, EVERYTHING, make, replay, sine, table
from scipy.optimize import lsq_linear

from baselines import optimal_cost
from delay_gym import InputError, LinearPlant


def least_squares(env, **start):
    """The optimum by SciPy, on the response of the real environment to each action."""
    settings, shape = env.settings, (env.settings.steps, env.settings.plant.inputs)

    def residuals(actions):
        errors = np.array([info["error"] for info in replay(env, actions.reshape(shape), **start)[1][1:]])
        effort = np.sqrt(settings.command_weight) * settings.max_command * actions
        return np.sqrt(settings.period) * np.concatenate([(errors * np.sqrt(settings.error_weights)).ravel(), effort])

    idle = residuals(np.zeros(np.prod(shape)))
    response = np.array([residuals(unit) - idle for unit in np.eye(np.prod(shape))]).T
    solution = lsq_linear(response, -idle, (-1, 1), "bvls", max_iter=10_000, tol=1e-14)
    assert solution.success
    return np.sum(residuals(solution.x) ** 2)


@pytest.mark.parametrize("row", table("optimum.csv"))
def test_reference_values(row):
    env = make(
        system_delay=row["system_delay"], max_command=row["max_command"], reference=sine(row["omega"]), max_error=None
    )
    expected = float(row["optimal_cost"])
    if row["max_command"] == "1.5":
        # This row is not a minimum: it is where SciPy's BVLS stands when its default iterations run out.
        reached = least_squares(env, state=[0, 0, 0])
        assert reached == pytest.approx(0.3966107, rel=1e-6) and reached < expected
        expected = reached
    env.reset(options={"state": [0, 0, 0]})
    assert optimal_cost(env) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        EVERYTHING,
        {"loss": 1},
        {"max_command": 0.4, "actuator_rate": "inf", "reference": "chirp"},
        {"max_command": 1e4, "system_delay": 0.275},
        {
            "plant": LinearPlant([[0.5, 1], [0, -1]], np.eye(2), trim=0.3),
            "jitter": 0.2,
            "max_command": 1,
            "duration": 1,
        },
    ],
)
def test_matches_bounded_least_squares(settings):
    env = make(**{"duration": 3, "max_error": None} | settings)
    expected = least_squares(env, seed=3)
    env.reset(seed=3)
    assert optimal_cost(env) == pytest.approx(expected, rel=1e-6)
    after = env.step(np.ones(env.action_space.shape))[0]
    np.testing.assert_array_equal(after, replay(env, np.ones((1, *env.action_space.shape)), seed=3)[0][1])


def test_refusals():
    env = make()
    replay(env, np.zeros((1, 1)))
    with pytest.raises(InputError, match="just begun"):
        optimal_cost(env)
    env = gym.make(BUILT_IN[1])
    env.reset()
    with pytest.raises(InputError, match="linear plant"):
        optimal_cost(env)


def test_the_optimum_of_a_batch_is_that_of_each_environment():
    wheel = LinearPlant([[0, 1], [0, 0]], [[0], [1]], angles=[0])
    settings = {"plant": wheel, "duration": 1, "jitter": 0.1, "gain": (0.5, 2)}
    vector, single = gym.make_vec("DelayedPlant-v0", 9, **settings), gym.make("DelayedPlant-v0", **settings)
    vector.reset(seed=0)
    alone = [(single.reset(seed=seed), optimal_cost(single))[1] for seed in range(9)]
    np.testing.assert_allclose(optimal_cost(vector), alone, rtol=1e-9)
