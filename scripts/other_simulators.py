"""The benchmark's optional peers. Each function returns work that tells how many environment steps it took."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

Work = Callable[[], int]


def gymnax_pendulums() -> Work:
    """One jitted call per step, as a Python training loop would make it."""
    jax, gymnax = importlib.import_module("jax"), importlib.import_module("gymnax")
    env, parameters = gymnax.make("Pendulum-v1")
    keys, actions = jax.random.split(jax.random.PRNGKey(0), 4096), np.zeros((4096, 1), np.float32)
    step = jax.jit(jax.vmap(lambda key, state, action: env.step(key, state, action, parameters)))
    start = jax.vmap(lambda key: env.reset(key, parameters))(keys)[1]

    def work() -> int:
        state = start
        for _ in range(200):
            observation, state, *_ = step(keys, state, actions)
            np.asarray(observation)
        return 200 * 4096

    return work


def gymnax_rollouts(count: int) -> Work:
    """The whole rollout inside `lax.scan`, which never returns to Python."""
    jax, gymnax = importlib.import_module("jax"), importlib.import_module("gymnax")
    env, parameters = gymnax.make("Pendulum-v1")
    steps = max(200, 200_000 // count)

    def one_slot(key: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            observation, state, reward, *_ = env.step(
                key, state, jax.random.uniform(key, (1,), minval=-2, maxval=2), parameters
            )
            return state, (observation, reward)

        return jax.lax.scan(step, env.reset(key, parameters)[1], jax.random.split(key, steps))[1]

    rollout, keys = jax.jit(jax.vmap(one_slot)), jax.random.split(jax.random.PRNGKey(0), count)
    return lambda: jax.block_until_ready(rollout(keys))[1].size


def envpool_pendulums() -> Work:
    pool, actions = (
        importlib.import_module("envpool").make_gymnasium("Pendulum-v1", num_envs=4096),
        np.zeros((4096, 1), np.float32),
    )
    pool.reset()
    return lambda: sum(len(pool.step(actions)[0]) for _ in range(40))
