"""The paper's experiments. Each function returns a dict of arrays."""

import functools

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_nested_rhat as nr

tfd, mcmc = tfp.distributions, tfp.experimental.mcmc
WARMUP_GRID = (*range(10, 100, 10), *range(100, 1001, 100))
SUPERCHAIN_COUNTS = (2, 8, 16, 64, 256, 1024)
# The paper's length for Figure 1, which is too short from these starts, and one that is long enough.
MOTIVATION_WARMUPS = (100, 200)
SIMPLE_TARGETS = {
    "Gaussian": tfd.Normal(0.0, 1.0),
    "Mixture": tfd.MixtureSameFamily(tfd.Categorical(probs=[0.3, 0.7]), tfd.Normal([-10.0, 10.0], 1.0)),
}
# Appendix B's settings.
RELIABILITY = {"num_subchains": 16, "delta": 0.1, "delta_prime": 0.02}


def flatten(state, batch_shape=()):
    return np.concatenate([np.reshape(x, (*batch_shape, -1)) for x in tf.nest.flatten(state)], axis=-1)


def stepper(kernel):
    """A compiled function of `(num_steps, state, results, seed)`."""
    return tf.function(
        lambda n, state, results, seed: mcmc.step_kernel(n, state, results, kernel, True, seed=seed),
        jit_compile=True,
        autograph=False,
    )


def states_at(steps, advance, kernel, state, seed):
    """Yields the state after each of the given numbers of steps."""
    state = tf.convert_to_tensor(state, tf.float32)
    results = kernel.bootstrap_results(state)
    for done, step in zip((0, *steps), steps, strict=False):
        state, results = advance(
            tf.constant(step - done, tf.int32), state, results, tf.constant([seed, done], tf.int32)
        )
        yield state.numpy()


def motivation(num_warmup_steps, num_seeds, num_draws):
    """Figure 1: the running error and R-hats of the first Rosenbrock coordinate."""
    target = nr.targets.rosenbrock()

    @tf.function(jit_compile=True, autograph=False)
    def run(state, seed):
        options = {"num_burnin_steps": num_warmup_steps, "transform_fn": lambda x: x[:, 0]}
        reducers = [nr.NestedRhatReducer(state.shape[0], **options), nr.NestedRhatReducer(4, **options)]
        draws, rhats = tfp.mcmc.sample_chain(
            num_draws,
            state,
            kernel=mcmc.WithReductions(nr.chees_hmc(target.unnormalized_log_prob, 1.0, num_warmup_steps), reducers),
            num_burnin_steps=num_warmup_steps,
            trace_fn=lambda _, results: [r.finalize(s) for r, s in zip(reducers, results[0], strict=True)],
            seed=seed,
        )
        running_mean = tf.cumsum(tf.reduce_mean(draws[..., 0], axis=1)) / tf.range(1.0, num_draws + 1)
        return tf.stack([running_mean**2 / 100, *rhats])

    def runs(num_subchains):
        starts = (target.start_distribution.sample(4, seed=[seed, 0]) for seed in range(num_seeds))
        return np.array([run(nr.init_superchains(x, num_subchains), tf.constant([i, 1])) for i, x in enumerate(starts)])

    return {"few": runs(1), "many": runs(128)}


def superchain_variance(name, num_superchains, num_subchains):
    """Figure 3: the variance of one chain, and of the mean of a constrained and of a naive superchain."""
    loc, scale = {"Gaussian": (2, 1), "Mixture": (0, 20)}[name]
    points = np.random.default_rng(0).normal(loc, scale, (num_superchains, num_subchains))
    state = np.stack([np.repeat(points[:, :1], num_subchains, axis=1), points])
    kernel = tfp.mcmc.HamiltonianMonteCarlo(SIMPLE_TARGETS[name].log_prob, 0.2, 2)
    steps = np.unique(np.geomspace(1, 150, 25).astype(int))
    variances = [
        [x[1].var(ddof=1), *x.mean(axis=2).var(axis=1, ddof=1)]
        for x in states_at(steps, stepper(kernel), kernel, state, 0)
    ]
    return {"steps": steps, "variances": np.array(variances)}


def ratio_variance(num_replicates):
    """Figure 4: the variance of B / W over replicates, for 2,048 chains on a Gaussian."""
    rng = np.random.default_rng(0)
    kernel = tfp.mcmc.HamiltonianMonteCarlo(SIMPLE_TARGETS["Gaussian"].log_prob, 0.3, 2)
    advance, steps = stepper(kernel), np.arange(1, 31)

    def variance(draws, k):
        return np.var(nr.nested_rhat(np.asarray(draws, np.float64), k).numpy() ** 2 - 1, ddof=1)

    warming = []
    for k in SUPERCHAIN_COUNTS:
        state = np.repeat(rng.normal(2, 1, (k, num_replicates)), 2048 // k, axis=0)
        warming.append([variance(x[None], k) for x in states_at(steps, advance, kernel, state, k)])
    draws = list(states_at(range(1, 11), advance, kernel, rng.normal(size=(2048, num_replicates)), 0))
    stationary = [[variance(draws[:n], k) for n in range(1, 11)] for k in SUPERCHAIN_COUNTS]
    return {"steps": steps, "warming": np.array(warming), "stationary": np.array(stationary)}


@functools.cache
def chees_on(name, german_credit_path):
    """The target, and the paper's kernel on its flattened state."""
    target = nr.targets.german_credit(german_credit_path) if name == "german_credit" else getattr(nr.targets, name)()
    shapes = tf.nest.flatten(target.event_shape)

    def log_prob(x):
        parts = tf.split(x, [shape.num_elements() for shape in shapes], axis=1)
        parts = [tf.reshape(part, [-1, *shape]) for part, shape in zip(parts, shapes, strict=True)]
        return target.unnormalized_log_prob(tf.nest.pack_sequence_as(target.dtype, parts))

    kernel = nr.chees_hmc(log_prob, target.initial_step_size, WARMUP_GRID[-1])
    return target, kernel, stepper(kernel)


def warmup(name, num_chains, max_steps, num_starts, seed, german_credit_path):
    """Figures 5 to 10: nested R-hat and E² along the warmup grid. With one start per chain, K is 16 and naive."""
    target, kernel, advance = chees_on(name, german_credit_path)
    truth = target.sample_transformations["identity"]
    mean, stddev = flatten(truth.ground_truth_mean), flatten(truth.ground_truth_standard_deviation)
    k = 16 if num_starts == num_chains else num_starts
    points = flatten(target.start_distribution.sample(num_starts, seed=[seed, num_starts]), [num_starts])
    state = nr.init_superchains(points, num_chains // num_starts)
    steps = [step for step in WARMUP_GRID if step <= max_steps]
    states = np.array(list(states_at(steps, advance, kernel, state, 10_000 * seed + num_starts)), np.float64)
    return {
        "steps": np.array(steps),
        "rhat": np.array([nr.nested_rhat(x[None], k) for x in states]),
        "converged": np.array([nr.diagnose(x[None], k).converged for x in states]),
        "threshold": np.array(nr.nested_rhat_threshold(num_chains // k)),
        "squared_error": num_chains * ((states.mean(axis=1) - mean) / stddev) ** 2,
    }


def reliability(name, num_superchains, step_size):
    """Figure 11: for each start distribution, whether B / W <= delta ever held with a large bias, under MALA."""
    target, m = SIMPLE_TARGETS[name], RELIABILITY["num_subchains"]
    locs, variances = np.array([0.5, 1, 2, 3, 4]), np.geomspace(0.05, 200, 7)
    noise = np.random.default_rng(0).normal(size=(num_superchains, 1, 1))
    state = np.repeat(locs[:, None] + np.sqrt(variances) * (noise - noise.mean()) / noise.std(), m, axis=0)
    kernel = tfp.mcmc.HamiltonianMonteCarlo(target.log_prob, step_size, 1)
    # One step lasts step_size² / 2 of the diffusion's time.
    steps = np.unique((np.linspace(0.1, 5, 50) * 2 / step_size**2).astype(int).clip(1))
    fooled = np.zeros(state.shape[1:], bool)
    for x in states_at(steps, stepper(kernel), kernel, state, 0):
        passed = nr.nested_rhat(x[None], num_superchains).numpy() ** 2 - 1 <= RELIABILITY["delta"]
        bias = (x.mean(axis=0) - target.mean().numpy()) ** 2 / target.variance().numpy()
        fooled |= passed & (bias > RELIABILITY["delta_prime"])
    return {"locs": locs, "variances": variances, "reliable": ~fooled}
