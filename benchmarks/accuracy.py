"""The accuracy and cost of `nr.sample` on default settings, against known means and variances."""

import argparse
import functools
import warnings

import everyday
import models
import numpy as np
import posteriordb

import tfp_nested_rhat as nr

# Seeds for each model: more where there are few quantities, and fewer where a run is slow.
SEEDS = {
    posteriordb: dict.fromkeys(posteriordb.ALL, 20)
    | {"diamonds": 4, "gp_pois_regr": 5, "arma11": 100, "hmm_example": 100, "low_dim_gauss_mix": 100},
    everyday: {"logistic": 15, "logistic_float32": 15, "varying_slopes": 5},
    models: {
        "ill_conditioned_gaussian": 6,
        "vague_prior": 30,
        "rosenbrock": 150,
        "eight_schools": 30,
        "german_credit": 10,
        "scaled_gaussian": 10,
        "correlated_gaussian": 30,
        "far_away": 40,
        "constrained": 30,
        "brownian_motion": 10,
        "student_t": 30,
        "poisson_regression": 40,
        "pharmacokinetics": 3,
        "item_response": 2,
        "centred_eight_schools": 8,
        "funnel": 2,
        "funnel_from_stans_starts": 2,
        "bimodal": 10,
        "improper": 2,
    },
}
# Where 128 subchains would take too long on a CPU.
SUBCHAINS = {"pharmacokinetics": 32, "item_response": 8, "bimodal": 16}
HEAD = "Model | Starts | Converged | In sequence | Per draw | Means: E² | % over 3.84 | Variances: E² | % over 3.84"


@functools.lru_cache(1)
def build(module, name):
    case = getattr(module, name)()
    return case, nr.Sampler(case.model, bijector=case.bijector, num_subchains=SUBCHAINS.get(name, 128), progress=False)


def measure(case, sampler, seeds, own_starts):
    """The cells of a row, and for each converged run its mean E² and share over 3.84, for means and for variances."""
    starts = (lambda seed: case.starts(np.random.default_rng(seed), 16)) if own_starts else lambda seed: None
    results = [sampler.run(starts(seed), seed=seed) for seed in seeds]
    tables = [case.table(result) for result in results if result.converged]
    errors = case.errors(tables) if tables else np.zeros([2, 0, 1])
    runs = np.stack([errors.mean(axis=2), 100 * (errors > 3.84).mean(axis=2)], axis=1).reshape(4, -1).T
    costs = [(r.num_gradient_evals, r.total_gradient_evals / r.stats["lp"].shape.num_elements()) for r in results]
    return [f"{len(tables)} of {len(results)}", *(f"{x:,.0f}" for x in np.median(costs, axis=0)), *summary(runs)], runs


def summary(runs):
    """Quantities within a run are correlated, so the standard errors come from whole runs."""
    if len(runs) < 2:
        return ["-"] * 4
    errors = runs.std(axis=0, ddof=1) / len(runs) ** 0.5
    return [f"{x:.{n}f} ± {e:.{n}f}" for x, e, n in zip(runs.mean(axis=0), errors, (2, 1, 2, 1), strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [name for counts in SEEDS.values() for name in counts]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments, pooled = parser.parse_args(), []
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    print(f"| {HEAD} |\n" + "|---" * 9 + "|")
    for name in arguments.only:
        module = next(module for module, counts in SEEDS.items() if name in counts)
        case, sampler = build(module, name)
        seeds = range(arguments.first_seed, arguments.first_seed + (arguments.seeds or SEEDS[module][name]))
        kinds = ["default" if case.starts(np.random.default_rng(0), 16) is None else "given"]
        if module is posteriordb:
            kinds = ["Stan's", "default"] if name in posteriordb.PROPER else ["Stan's"]
        for kind in kinds:
            cells, runs = measure(case, sampler, seeds, own_starts=kind != "default")
            print("|", " | ".join([name, kind, *cells]), "|", flush=True)
            pooled += list(runs)
    print("|", " | ".join(["All converged runs", "", str(len(pooled)), "", "", *summary(np.array(pooled))]), "|")


if __name__ == "__main__":
    main()
