"""Rewrites the reference moments of the pharmacokinetic target, if ChEES-HMC and NUTS agree on them."""

import json
from pathlib import Path

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_nested_rhat as nr
from tfp_nested_rhat.targets import _pharmacokinetics


def nuts(target_log_prob_fn, num_adaptation_steps):
    kernel = tfp.mcmc.NoUTurnSampler(target_log_prob_fn, 0.01, max_tree_depth=7)
    return tfp.mcmc.DualAveragingStepSizeAdaptation(kernel, num_adaptation_steps, 0.8)


def moments(model, start_points=None, **options):
    result = nr.sample(model, start_points, seed=0, alpha=1e-3, progress=False, **options)
    if not result.converged:
        raise SystemExit(f"No reference from a run that did not converge:\n{result}")
    found = result.diagnosis
    squares = {name: (x - found.mean[name]) ** 2 for name, x in result.draws.items()}
    variance_error = nr.diagnose(squares, options["num_superchains"]).mcse
    print(f"Smallest ESS {min(map(np.min, found.ess.values())):,.0f}, {result.num_divergences} divergences")
    return result.draws, {
        "mean": found.mean,
        "mean_standard_error": found.mcse,
        "standard_deviation": found.stddev,
        "standard_deviation_standard_error": {name: x / (2 * found.stddev[name]) for name, x in variance_error.items()},
    }


def main():
    model = nr.targets.pharmacokinetics()
    draws, reference = moments(model, num_superchains=16, num_subchains=16, num_warmup_steps=300, num_results=500)
    # Without a learned metric NUTS strands chains that start far out, so it starts in the posterior.
    warm = {name: x[0, ::32] for name, x in draws.items()}
    _, other = moments(
        model, warm, num_superchains=8, num_subchains=4, num_warmup_steps=150, num_results=300, kernel=nuts
    )
    for moment in ("mean", "standard_deviation"):
        a, a_error, b, b_error = (
            np.hstack(tf.nest.flatten(run[key]))
            for run in (reference, other)
            for key in (moment, f"{moment}_standard_error")
        )
        z = (a - b) / np.hypot(a_error, b_error)
        print(f"{moment}: largest |z| {abs(z).max():.2f}, mean z² {np.mean(z**2):.2f}")
        if abs(z).max() > 4:
            raise SystemExit("The kernels disagree, so nothing was written.")
    rounded = tf.nest.map_structure(lambda x: np.asarray(x, float).round(6).tolist(), reference)
    Path(_pharmacokinetics.__file__).with_name(_pharmacokinetics.REFERENCE_FILE).write_text(json.dumps(rounded) + "\n")


if __name__ == "__main__":
    main()
