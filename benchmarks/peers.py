"""Wall time and error on non-centred Eight Schools: `nr.sample` against TFP's recipes and BlackJAX.

Each contender runs in a process of its own, and all aim at an effective sample size of 2,048.
"""

import time
import warnings

import models
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from measure import in_fresh_process

import tfp_nested_rhat as nr

ESS = 2048
CASE = models.eight_schools()
EFFECTS, EFFECT_ERRORS = np.float32([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


def flat_log_prob(x):
    """On one flat vector, which is the fastest form for stock TFP."""
    mu, log_tau, eta = x[:, :1], x[:, 1:2], x[:, 2:]
    z = tf.concat([mu / 10, log_tau - 5, eta, (EFFECTS - mu - tf.exp(log_tau) * eta) / EFFECT_ERRORS], axis=1)
    return -0.5 * tf.reduce_sum(z**2, axis=1)


def starts(seed, k):
    """From the prior."""
    return models.normal(np.r_[0, 5, np.zeros(8)], np.r_[10, np.ones(9)], 10)(np.random.default_rng(seed), k)


def ours(k=16, m=128, **options):
    sampler = nr.Sampler(flat_log_prob, num_superchains=k, num_subchains=m, progress=False, **options)
    return lambda seed: sampler.run(starts(seed, k), seed=seed).diagnosis.mean


def compiled(sample, k, m):
    run = tf.function(lambda state, seed: tf.reduce_mean(sample(state, seed), [0, 1]), jit_compile=True)
    return lambda seed: run(nr.init_superchains(starts(seed, k), m), tf.constant([0, seed]))


def chain(kernel, num_results):
    return lambda state, seed: tfp.mcmc.sample_chain(
        num_results, state, kernel=kernel, num_burnin_steps=1000, trace_fn=None, seed=seed
    )


def paper():
    return compiled(chain(nr.chees_hmc(flat_log_prob, 1.0, 1000), 1), 16, 128)


def snaper():
    def sample(state, seed):
        return tfp.experimental.mcmc.sample_snaper_hmc(flat_log_prob, 1, init_state=state, seed=seed).trace[0]

    return compiled(sample, 16, 128)


def nuts():
    """A pilot run finds how many draws reach the ESS, and is not timed."""

    def kernel():
        return tfp.mcmc.DualAveragingStepSizeAdaptation(tfp.mcmc.NoUTurnSampler(flat_log_prob, 0.1), 800, 0.8)

    pilot = tf.function(chain(kernel(), 4000), jit_compile=True)(starts(0, 4), tf.constant([1, 1]))
    ess = np.min(tfp.mcmc.effective_sample_size(pilot, filter_beyond_positive_pairs=True, cross_chain_dims=1))
    return compiled(chain(kernel(), int(4000 * ESS / ess)), 4, 1)


def blackjax_chees():
    import blackjax
    import jax
    import jax.numpy as jnp
    import optax

    def log_prob(x):
        residual = (EFFECTS - x[0] - jnp.exp(x[1]) * x[2:]) / EFFECT_ERRORS
        return -0.5 * ((x[0] / 10) ** 2 + (x[1] - 5) ** 2 + jnp.sum(x[2:] ** 2) + jnp.sum(residual**2))

    @jax.jit
    def run(key, state):
        keep_nothing = blackjax.adaptation.base.get_filter_adapt_info_fn()
        warmup = blackjax.chees_adaptation(log_prob, ESS, adaptation_info_fn=keep_nothing)
        (last, _), _ = warmup.run(key, state, 0.1, optax.adam(0.025, b1=0, b2=0.95), 1000)
        return last.position.mean(0)

    return lambda seed: run(jax.random.key(seed), np.repeat(starts(seed, 16), 128, axis=0))


CONTENDERS = {
    "`nr.sample`": ours,
    "`nr.sample`, K=16, M=16, `target_ess=2048`": lambda: ours(16, 16, target_ess=ESS),
    "`nr.sample`, K=8, M=8, `target_ess=2048`": lambda: ours(8, 8, target_ess=ESS),
    "The paper's recipe in TFP, 1,000 warmup steps": paper,
    "BlackJAX `chees_adaptation`, 1,000 steps": blackjax_chees,
    "TFP `sample_snaper_hmc`, 1,000 warmup steps": snaper,
    "TFP NUTS, 4 chains, 1,000 warmup steps": nuts,
}


def measure(name, num_runs=5):
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    run, seconds, errors = CONTENDERS[name](), [], []
    for seed in range(num_runs):
        start = time.perf_counter()
        mean = np.asarray(run(seed))
        seconds.append(time.perf_counter() - start)
        errors.append(CASE.squared_errors(mean, ESS))
    return seconds[0], np.median(seconds[1:]), np.mean(errors)


def main():
    print("| Sampler | First call (s) | Later calls (s) | Against `nr.sample` | Mean E² |\n" + "|---" * 5 + "|")
    baseline = None
    for name in CONTENDERS:
        first, later, error = in_fresh_process(measure, name)
        baseline = baseline or later
        print(f"| {name} | {first:.1f} | {later:.2f} | {later / baseline:.1f} × | {error:.1f} |", flush=True)


if __name__ == "__main__":
    main()
