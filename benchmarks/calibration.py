"""The error rates of `diagnose`, by simulation and on ChEES-HMC. Prints the tables of docs/calibration.md.

Converged quantities are independent here, which is the hardest case for the family-wise rate. One call to
`diagnose` therefore simulates many models at once: its p-values are dealt into models of d quantities.
"""

import argparse
import collections
import itertools

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from inference_gym import using_tensorflow as gym
from scipy import special, stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._statistic.moments import of_draws
from tfp_nested_rhat._verdict.decision import _GAP_SHARE, _weigh

ALPHA = 0.05
AUTOCORRELATION = 0.9
POISSON_CUTS = special.ndtri(stats.poisson(0.5).cdf(np.arange(8)))
# Each turns a standard normal into the named distribution.
KINDS = {
    "Gaussian": lambda z: z,
    "lognormal": np.exp,
    "Cauchy": lambda z: np.tan(np.pi * (special.ndtr(z.astype(np.float64)) - 0.5)),
    "Poisson(0.5)": lambda z: np.searchsorted(POISSON_CUTS, z).astype(np.int8),
    "0/1, 1%": lambda z: z > special.ndtri(0.99),
    "0/1, 10%": lambda z: z > special.ndtri(0.9),
}
# K, M, N, and how many quantities to simulate.
DESIGNS = [
    (4, 8, 1, 1_000_000),
    (4, 8, 10, 500_000),
    (4, 8, 100, 100_000),
    (16, 8, 1, 250_000),
    (16, 8, 10, 100_000),
    (256, 8, 1, 20_000),
    (256, 8, 10, 10_000),
    (4, 512, 1, 20_000),
    (16, 128, 1, 20_000),
    (16, 128, 100, 2_000),
    (256, 512, 1, 300),
]
SIZES = (1, 50, 5000)


def autoregression(rng, n, shape, rho=AUTOCORRELATION):
    z = rng.standard_normal((n, *shape), dtype=np.float32)
    for t in range(1, n):
        z[t] = rho * z[t - 1] + (1 - rho**2) ** 0.5 * z[t]
    return z


def false_alarms(rng, k, m, n, num_quantities, kinds=KINDS):
    """For each kind and model size, the share of models that fail, or None with fewer than 20 models."""
    smallest = {kind: [] for kind in kinds}
    step = max(1, 2**24 // (k * m * n))
    for done in range(0, num_quantities, step):
        z = autoregression(rng, n, (k * m, min(step, num_quantities - done)))
        for kind in kinds:
            found = nr.diagnose(KINDS[kind](z), k)
            p = np.minimum(found.p_value, found.spread_p_value)
            # Constants are left out: they would raise the cutoff for the rest, and cannot fail.
            smallest[kind].append(np.where(found.status > nr.Status.LOCATION, 0, p)[found.stddev > 0])
    for kind, p in smallest.items():
        p = np.concatenate(p)
        models = [p[: len(p) // d * d].reshape(-1, d).min(axis=1) for d in SIZES]
        cutoffs = [1 - (1 - ALPHA) ** (1 / (2 * d)) for d in SIZES]
        yield kind, [np.mean(x <= c) if len(x) >= 20 else None for x, c in zip(models, cutoffs, strict=True)]


def print_false_alarms(rng):
    print("| K | M | N | Quantities |", " | ".join(KINDS), "|\n" + "|---" * (4 + len(KINDS)) + "|")
    for k, m, n, num_quantities in DESIGNS:
        cells = [
            " / ".join("-" if rate is None else f"{100 * rate:.1f}" for rate in rates)
            for _, rates in false_alarms(rng, k, m, n, num_quantities)
        ]
        print(f"| {k} | {m} | {n} | {num_quantities:,} |", " | ".join(cells), "|", flush=True)


def print_wide_models(rng):
    """The table has few models of 5,000 quantities, so this takes many more in the smallest design."""
    for n, num_models in [(1, 1000), (100, 200)]:
        for kind, rates in false_alarms(rng, 4, 8, n, 5000 * num_models, ["lognormal"]):
            print(f"K=4, M=8, N={n}, d=5,000, {kind}: false alarms in {rates[-1]:.1%} of {num_models} models")


def metropolis_on_cauchy(rng, n, shape, rho):
    """Stationary chains whose steps do not grow in the tails, so that one far out stays there."""
    x = rng.standard_cauchy((n, *shape))
    for t in range(1, n):
        proposal = x[t - 1] + 5 * (1 - rho) ** 0.5 * rng.standard_normal(shape)
        x[t] = np.where(rng.random(shape) * (1 + proposal**2) < 1 + x[t - 1] ** 2, proposal, x[t - 1])
    return x


def gap_alarms(draws, k):
    """How many quantities are called separated and isolated, each at the level of a model of one quantity."""
    d = draws.shape[-1]
    evidence = _weigh(of_draws(draws), k, np.float64(1e-4))
    level = _GAP_SHARE * (1 - (1 - ALPHA) ** 0.5)
    moves = evidence.stddev > 0
    separated = moves & (evidence.separated_p_value < level)
    return np.array([separated.sum(), np.sum(moves & ~separated & (evidence.isolated_p_value < level)), d])


def print_gap_alarms(rng):
    designs, lengths = [(2, 5, 1000), (4, 4, 1000), (4, 8, 500), (16, 8, 200), (16, 128, 20)], (50, 200, 500)
    kinds = [*KINDS, "Cauchy, random walk"]
    print("| Autocorrelation |", " | ".join(kinds), "|\n" + "|---" * (1 + len(kinds)) + "|")
    by_design = collections.defaultdict(int)
    for rho in (0.5, 0.9, 0.99, 0.999, 0.9999):
        by_kind = collections.defaultdict(int)
        for (k, m, d), n in itertools.product(designs, lengths):
            z = autoregression(rng, n, (k * m, d), rho)
            for kind in kinds:
                draws = KINDS[kind](z) if kind in KINDS else metropolis_on_cauchy(rng, n, (k * m, d), rho)
                counts = gap_alarms(draws, k)
                by_kind[kind] += counts
                by_design[k, m, n] += counts
        print(f"| {rho} |", " | ".join(percentages(by_kind[kind]) for kind in kinds), "|", flush=True)
    print("\n| K | M |", " | ".join(f"N={n}" for n in lengths), "|\n" + "|---" * (2 + len(lengths)) + "|")
    for k, m, _ in designs:
        print(f"| {k} | {m} |", " | ".join(percentages(by_design[k, m, n]) for n in lengths), "|")


def percentages(counts):
    return " / ".join(f"{100 * count / counts[-1]:.2f}" for count in counts[:-1])


def print_gap_power(rng, runs=200):
    print("| Chains in each mode | Distance | N=100, 0 | N=1,000, 0.9 | N=1,000, 0.99 |\n" + "|---" * 5 + "|")
    for sizes, distance in itertools.product([(8, 8), (12, 4), (15, 1), (6, 5, 5), (96, 32)], (4, 10)):
        modes = distance * np.repeat(np.arange(len(sizes)), sizes)[:, None]
        cells = [
            percentages(gap_alarms(modes + autoregression(rng, n, (sum(sizes), runs), rho), 4))
            for n, rho in [(100, 0), (1000, 0.9), (1000, 0.99)]
        ]
        print(f"| {', '.join(map(str, sizes))} | {distance} |", " | ".join(cells), "|", flush=True)


def print_power(rng, runs=500):
    for name, shift, scale in [
        ("nonstationary variance 0.05 in one quantity of 10", 0.05**0.5, 1),
        ("nonstationary variance 0.02 in one quantity of 10", 0.02**0.5, 1),
        ("scales of 1 and 2 in one quantity of 10", 0, 2),
    ]:
        caught = 0
        for _ in range(runs):
            x = rng.normal(size=(1, 16, 128, 10))
            x[0, :, :, 0] += shift * rng.normal(size=(16, 1))
            x[0, ::2, :, 0] *= scale
            caught += not nr.diagnose(x, independent_chain_ndims=2).converged
        print(f"{name}: caught in {caught / runs:.1%} of {runs} runs")


def print_coverage(rng, runs=5000):
    for k, m, n in [(4, 8, 1), (4, 8, 100), (4, 128, 1), (16, 128, 1), (16, 128, 10), (256, 8, 1)]:
        z = autoregression(rng, n, (k * m, runs))
        gaussian, lognormal = nr.diagnose(z, k), nr.diagnose(np.exp(z), k)
        covered = [np.mean(abs(d.mean - mean) < 1.96 * d.mcse) for d, mean in [(gaussian, 0), (lognormal, np.exp(0.5))]]
        print(f"K={k}, M={m}, N={n}: 1.96 MCSE covers {covered[0]:.1%} (Gaussian), {covered[1]:.1%} (lognormal)")


def print_chees(runs=300):
    """Each run restarts the tuned kernel from 16 warm points, so the runs are nearly independent."""
    for target, log_prob, size, length in [
        ("Rosenbrock", gym.targets.Banana().unnormalized_log_prob, 2, 100),
        ("ten skewed log-gamma variables", lambda x: tf.reduce_sum(2 * x - tf.exp(x), axis=-1), 10, 30),
    ]:
        kernel = nr.chees_hmc(log_prob, 0.1, 500)

        @tf.function(jit_compile=True)
        def advance(state, results, num_steps, seed, kernel=kernel):
            fresh = kernel.inner_kernel.inner_kernel.bootstrap_results(state)
            results = results._replace(inner_results=results.inner_results._replace(inner_results=fresh))
            return tfp.experimental.mcmc.step_kernel(num_steps, state, results, kernel, True, seed=seed)

        state = nr.init_superchains(tf.random.stateless_normal([16, size], [0, 0]), 128)
        state, results = advance(state, kernel.bootstrap_results(state), tf.constant(600), tf.constant([0, 1]))
        failed = 0
        for run in range(runs):
            state = nr.init_superchains(state[::128], 128)
            state, results = advance(state, results, tf.constant(length), tf.constant([1, run]))
            failed += not nr.diagnose(state[None], 16).converged
        print(f"ChEES-HMC on {target}: false alarms in {failed / runs:.1%} of {runs} runs", flush=True)


def main():
    parts = {"power": print_power, "coverage": print_coverage, "false-alarms": print_false_alarms}
    parts |= {"wide": print_wide_models, "chees": lambda _: print_chees()}
    parts |= {"gap-alarms": print_gap_alarms, "gap-power": print_gap_power}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    for part in parser.parse_args().only:
        parts[part](np.random.default_rng(0))


if __name__ == "__main__":
    main()
