"""How often a quantile ± 1.96 times its Monte Carlo error holds the true one. Each quantity is a replicate."""

import numpy as np
from rstar import stationary
from scipy import stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._results import summary


def coverage(dist, k, m, n):
    draws = dist.ppf(stats.norm.cdf(stationary(np.random.default_rng(0), n, k * m, 4000, rho=0.9)))
    table = summary.as_frame(nr.diagnose(draws, k), draws, summary.PROBS)
    covered = (abs(table[f"q{p}"] - dist.ppf(p / 100)) < 1.96 * table[f"mcse_q{p}"] for p in (5, 50, 95))
    return " / ".join(f"{x.mean():.1%}" for x in covered)


if __name__ == "__main__":
    print("| K | M | N | Gaussian | Lognormal |\n" + "|---" * 5 + "|")
    for design in [(16, 128, 1), (16, 16, 1), (16, 16, 20)]:
        cells = [*map(str, design), *(coverage(dist, *design) for dist in (stats.norm(), stats.lognorm(1)))]
        print(f"| {' | '.join(cells)} |")
