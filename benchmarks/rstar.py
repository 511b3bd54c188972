"""The false alarms, power and cost of `nested_rstar`, beside `diagnose` and the multivariate form."""

import numpy as np
from measure import seconds
from scipy import signal

import tfp_nested_rhat as nr


def stationary(rng, n, num_chains, size, rho=0.0):
    noise = rng.normal(size=(n, num_chains, size))
    noise[1:] *= (1 - rho**2) ** 0.5
    return signal.lfilter([1], [1, -rho], noise, axis=0)


def false_alarms(num_runs=1000):
    print("| K | M | N | Autocorrelation | False alarms |\n" + "|---" * 5 + "|")
    for k, m, n, rho in [(4, 32, 1, 0), (2, 32, 10, 0.9), (2, 8, 100, 0.999)]:
        runs = (stationary(np.random.default_rng(seed), n, k * m, 2, rho) for seed in range(num_runs))
        alarms = [nr.nested_rstar(draws, k, seed=seed).p_value <= 0.05 for seed, draws in enumerate(runs)]
        print(f"| {k} | {m} | {n} | {rho} | {np.mean(alarms):.1%} |", flush=True)


def correlated(rng, size, rho):
    x = stationary(rng, 1, 2048, size)
    x[..., 1] = np.repeat([rho, -rho] * 8, 128) * x[..., 0] + (1 - rho**2) ** 0.5 * x[..., 1]
    return x


def shifted(rng, size, variance):
    x = stationary(rng, 1, 2048, size)
    x[..., 0] += np.repeat(rng.normal(0, variance**0.5, 16), 128)
    return x


def power(num_runs=10):
    print("| Superchains differ in | Quantities | `diagnose` | Multivariate | `nested_rstar` |\n" + "|---" * 5 + "|")
    cases = [(correlated, 2, 0.5), (correlated, 10, 0.5), (correlated, 10, 0.9), (correlated, 50, 0.9)]
    for make, size, strength in [*cases, (shifted, 10, 0.03)]:
        caught = [
            [
                not nr.diagnose(draws, 16),
                nr.multivariate_nested_rhat(draws, 16, num_permutations=199).p_value <= 0.05,
                nr.nested_rstar(draws, 16, seed=seed).p_value <= 0.05,
            ]
            for seed in range(num_runs)
            for draws in [make(np.random.default_rng(seed), size, strength)]
        ]
        counts = " | ".join(map(str, np.sum(caught, axis=0)))
        print(f"| {make.__name__}, {strength} | {size} | {counts} |", flush=True)


def cost():
    for size in (10, 100):
        draws = stationary(np.random.default_rng(0), 1, 2048, size)
        times = [seconds(lambda fn=fn, draws=draws: fn(draws, 16)) for fn in (nr.nested_rstar, nr.diagnose)]
        print(f"{size} quantities: {times[0]:.1f} s, which is {times[0] / times[1]:.0f} times `diagnose`")


if __name__ == "__main__":
    power()
    false_alarms()
    cost()
