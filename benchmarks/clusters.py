"""How well a verdict guards against a short warmup, for four ways of forming 16 superchains from 2,048 chains.

As in the paper's Figure 6, runs are read at many lengths of warmup, and each reading is set beside its true error.
"""

import sys
from pathlib import Path

import numpy as np
from measure import seconds

import tfp_nested_rhat as nr

sys.path.append(str(Path(__file__).parents[1] / "examples" / "paper"))
import experiments

K, M = 16, 128
WAYS = ("Shared starts", "Random groups", "Clustered", "Per quantity")


def gaussian(size, slow):
    """Exact autoregressions from normal(2, 3) starts. Only the first `slow` coordinates remember them for long."""

    def path(points, seed):
        rng, rho = np.random.default_rng([seed, 1]), np.where(np.arange(size) < slow, 0.7, 0.0)
        for _ in range(24):
            points = rho * points + (1 - rho**2) ** 0.5 * rng.normal(size=points.shape)
            yield points

    return lambda n, seed: np.random.default_rng([seed, 0]).normal(2, 3, (n, size)), path, 0, 1


def paper_target(name):
    target, kernel, advance = experiments.chees_on(name, None)
    truth = target.sample_transformations["identity"]
    return (
        lambda n, seed: experiments.flatten(target.start_distribution.sample(n, seed=[seed, n]), [n]),
        lambda points, seed: experiments.states_at(experiments.WARMUP_GRID[:13], advance, kernel, points, seed),
        *map(experiments.flatten, (truth.ground_truth_mean, truth.ground_truth_standard_deviation)),
    )


def readings(starts, path, mean, stddev, seed):
    """For each way, the largest squared error and the verdict at each length of warmup."""
    points, in_order = starts(K * M, seed), np.arange(K * M) // M
    shared, independent = (list(path(x, seed)) for x in (np.repeat(starts(K, seed), M, axis=0), points))
    clustered = (nr.cluster_superchains(points, K, per_quantity=each) for each in (False, True))
    return [
        [(np.max(((x.mean(0) - mean) / stddev) ** 2), bool(nr.diagnose(x[None], superchain_ids=ids))) for x in states]
        for states, ids in zip([shared, *[independent] * 3], [in_order, in_order, *clustered], strict=True)
    ]


def main():
    print(f"| Target | {' | '.join(WAYS)} |\n" + "|---" * 5 + "|")
    cases = {name: (paper_target(name), 10) for name in ("rosenbrock", "eight_schools")}
    cases |= {f"Gaussian, d={size}": (gaussian(size, 1), 20) for size in (2, 5, 10, 20, 50, 100)}
    for name, (case, num_seeds) in cases.items():
        found = np.concatenate([readings(*case, seed) for seed in range(num_seeds)], axis=1)
        # A mean that is off by a tenth of a standard deviation is 4.5 standard errors out.
        cells = [f"{passed[error > 0.01].mean():.0%}" for error, passed in found.transpose(0, 2, 1)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    rng = np.random.default_rng(0)
    points = rng.normal(size=(K * M, 10))
    for each in (False, True):
        ids = nr.cluster_superchains(points, K, per_quantity=each)
        alarms = [not nr.diagnose(rng.lognormal(size=(1, K * M, 10)), superchain_ids=ids) for _ in range(1000)]
        print(f"per_quantity={each}: {np.mean(alarms):.1%} false alarms")
    many = rng.standard_normal((20_000, 1000), dtype=np.float32)
    for each in (False, True):
        elapsed = seconds(lambda each=each: nr.cluster_superchains(many, K, per_quantity=each))
        print(f"per_quantity={each}: {elapsed:.1f} s for 20,000 chains in 1,000 dimensions")


if __name__ == "__main__":
    main()
