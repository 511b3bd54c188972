"""The false alarms and the power of a whole run, with all its attempts, on kernels whose bias is known.

The target is a standard normal in ten dimensions. Each chain is the sum of two stationary autoregressions. The slow one
is in the first coordinate alone, and a superchain shares its first value. So it is an effect of the starts, which
fades at a known rate. It is too small for warmup to see as autocorrelation.
"""

import argparse
import collections
import warnings

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_nested_rhat as nr

SIZE = 10
Results = collections.namedtuple("Results", "target_log_prob slow")
# The effect of the starts, as a share of the other variance; the steps in which it fades by a factor of e; and the
# autocorrelation of the fast part.
ROWS = [(0, np.inf, 0), (0, np.inf, 0.8)]
ROWS += [(effect, np.inf, fast) for effect in (0.01, 0.02, 0.05) for fast in (0, 0.8)] + [(0.05, 5, 0), (0.05, 50, 0.8)]


class SlowlyMixing(tfp.mcmc.TransitionKernel):
    is_calibrated = True

    def __init__(self, log_prob, row):
        self._log_prob, (effect, fading, self._fast) = log_prob, tf.unstack(row)
        self._share, self._slow = effect / (1 + effect) * np.eye(SIZE)[0], tf.exp(-0.5 / fading)

    def bootstrap_results(self, state):
        return Results(self._log_prob(state), self._share**0.5 * state)

    def one_step(self, state, results, seed=None):
        noise = tf.random.stateless_normal([2, *state.shape], seed, dtype=state.dtype)
        slow = self._slow * results.slow + (self._share * (1 - self._slow**2)) ** 0.5 * noise[0]
        state = slow + self._fast * (state - results.slow) + ((1 - self._share) * (1 - self._fast**2)) ** 0.5 * noise[1]
        return state, Results(self._log_prob(state), slow)


def runner():
    """A function from a row and some seeds to the runs. It compiles once."""
    row = tf.Variable(np.ones(3))
    sampler = nr.Sampler(
        lambda x: -tf.reduce_sum(x**2, axis=1) / 2,
        kernel=lambda target_log_prob_fn, num_adaptation_steps: SlowlyMixing(target_log_prob_fn, row),
        progress=False,
    )

    def runs(values, seeds):
        row.assign(np.array(values, float))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nr.ConvergenceWarning)
            return [sampler.run(np.random.default_rng(seed).normal(size=(16, SIZE)), seed=seed) for seed in seeds]

    return runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    count, runs = parser.parse_args().runs, runner()
    print("| Effect | Fades in | Autocorrelation | One look fails | The run says no | Attempts |\n" + "|---" * 6 + "|")
    for i, (effect, fading, fast) in enumerate(ROWS):
        results = runs((effect, fading, fast), range(i * count, (i + 1) * count))
        firsts = [next(check for check in x.history if check.stage == "draws") for x in results]
        shares = np.mean([x.p_value < 0.05 for x in firsts]), np.mean([not x.converged for x in results])
        cells = effect, "never" if np.isinf(fading) else f"{fading} steps", fast, *(f"{x:.1%}" for x in shares)
        print("|", " | ".join(map(str, cells)), f"| {np.mean([x.num_attempts for x in results]):.2f} |", flush=True)


if __name__ == "__main__":
    main()
