"""What the reducer adds to a jitted BlackJAX HMC run of 2,048 chains, when it counts every step as a draw."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from measure import side_by_side

from tfp_nested_rhat import jax as nr

FEATURES = np.random.default_rng(0).normal(size=(200, 25)).astype(np.float32)
MODELS = {
    "standard normal, d=100": (100, 50, lambda x: -0.5 * jnp.sum(x**2)),
    "logistic regression, 200 rows, d=25": (25, 20, lambda x: jnp.sum(jax.nn.log_sigmoid(FEATURES @ x)) - x @ x / 2),
}


def runner(size, num_steps, log_prob, reducer):
    hmc = blackjax.hmc(log_prob, 0.05, jnp.ones(size), num_integration_steps=10)

    def step(carry, key):
        states, _ = jax.vmap(hmc.step)(jax.random.split(key, 2048), carry[0])
        return (states, reducer and reducer.one_step(states.position, carry[1])), None

    @jax.jit
    def run(start):
        carry = jax.vmap(hmc.init)(start), reducer and reducer.initialize(start)
        (states, seen), _ = jax.lax.scan(step, carry, jax.random.split(jax.random.key(0), num_steps))
        return states.position, reducer and reducer.finalize(seen)

    start = nr.init_superchains(jax.random.normal(jax.random.key(1), (16, size)), 128)
    return lambda: jax.block_until_ready(run(start))


def main():
    for name, model in MODELS.items():
        contenders = {"with": runner(*model, nr.NestedRhatReducer(16)), "without": runner(*model, None)}
        times = side_by_side(contenders, rounds=41)
        low, median, high = np.percentile(times["with"] / times["without"], [25, 50, 75])
        print(
            f"{name}: {np.median(times['without']):.2f} s, and {median:.3f} times that with the reducer ({low:.3f}, "
            f"{high:.3f})"
        )


if __name__ == "__main__":
    main()
