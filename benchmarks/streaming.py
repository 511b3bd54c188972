"""What the reducer adds to ChEES-HMC under XLA: 2,048 chains on a 100-dimensional standard normal."""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from measure import in_fresh_process, peak_megabytes, side_by_side

import tfp_nested_rhat as nr

mcmc = tfp.experimental.mcmc


def log_prob(x):
    return -0.5 * tf.reduce_sum(x**2, axis=-1)


def runner(kernel, reducers, num_steps):
    start = nr.init_superchains(tf.random.stateless_normal([16, 100], seed=[0, 0]), 128)

    @tf.function(jit_compile=True)
    def run(state):
        return mcmc.sample_fold(num_steps, state, kernel=kernel, reducer=reducers, seed=[0, 1])[:2]

    return lambda: run(start)[1].numpy()


def peak_memory(num_draws):
    kernel = tfp.mcmc.RandomWalkMetropolis(
        log_prob,
        # Cheap proposals, so that 10,000 steps take little time.
        lambda parts, seed: [x + tf.random.stateless_uniform([2048, 1], seed, -0.1, 0.1) for x in parts],
    )
    runner(kernel, [nr.NestedRhatReducer(16)], num_draws)()
    return peak_megabytes()


def main():
    reducers = {
        "no reducer": [],
        "NestedRhatReducer": [nr.NestedRhatReducer(16)],
        "TFP's R-hat reducer": [mcmc.PotentialScaleReductionReducer()],
    }
    kernel = nr.chees_hmc(log_prob, 0.3, num_adaptation_steps=50)
    times = side_by_side({name: runner(kernel, r, 50) for name, r in reducers.items()}, rounds=41)
    for name, time in times.items():
        low, median, high = np.percentile(times["NestedRhatReducer"] / time, [25, 50, 75])
        print(f"{name:22}{np.median(time):6.2f} s; ours / this: {median:.3f} (quartiles {low:.3f}, {high:.3f})")
    for num_draws in (1000, 10_000):
        print(f"peak memory over {num_draws} draws: {in_fresh_process(peak_memory, num_draws):.0f} MB")


if __name__ == "__main__":
    main()
