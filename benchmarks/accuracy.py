"""The accuracy and cost of `nr.sample` on default settings, against known means."""

import argparse
import warnings

import models
import numpy as np

import tfp_nested_rhat as nr

# Seeds for each model: more where there are few quantities, and fewer where a run is slow.
SEEDS = {
    "rosenbrock": 200,
    "eight_schools": 60,
    "german_credit": 50,
    "scaled_gaussian": 24,
    "correlated_gaussian": 40,
    "far_away": 80,
    "constrained": 60,
    "brownian_motion": 16,
    "student_t": 50,
    "poisson_regression": 80,
    "vague_prior": 20,
    "centred_eight_schools": 8,
    "funnel": 8,
    "pharmacokinetics": 5,
    "item_response": 2,
    "bimodal": 2,
    "improper": 2,
}
# Where 128 subchains would take too long on a CPU.
SUBCHAINS = {"pharmacokinetics": 32, "item_response": 8, "bimodal": 16}


def row(name, num_seeds):
    case = getattr(models, name)()
    m = SUBCHAINS.get(name, 128)
    sampler = nr.Sampler(case.model, num_subchains=m, progress=False)
    results = []
    for seed in range(num_seeds):
        results.append(sampler.run(case.starts(np.random.default_rng(seed), 16), seed=seed))
    errors = np.array([case.squared_errors(r.diagnosis.mean, 16 * m) for r in results if r.converged])
    accuracy = ["-", "-"]
    if len(errors):
        # Quantities within a run are correlated, so the standard errors come from whole runs.
        runs = errors.mean(1), 100 * (errors > 3.84).mean(1)
        accuracy = [f"{x.mean():.{n}f} ± {x.std() / len(x) ** 0.5:.{n}f}" for x, n in zip(runs, (2, 1), strict=True)]
    gradients, steps = np.median([(r.num_gradient_evals, r.num_warmup_steps) for r in results], axis=0)
    return [name, str(m), f"{len(errors)} of {num_seeds}", *accuracy, f"{gradients:,.0f}", f"{steps:,.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SEEDS, default=list(SEEDS))
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    print("| Model | M | Converged | Mean E² | % over 3.84 | Gradients | Warmup steps |\n" + "|---" * 7 + "|")
    for name in arguments.only:
        print("|", " | ".join(row(name, arguments.seeds or SEEDS[name])), "|", flush=True)


if __name__ == "__main__":
    main()
