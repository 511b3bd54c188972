"""The time and memory of `nr.sample` on models with many rows, many dimensions or costly gradients (Linux)."""

import argparse
import time
import warnings

import everyday
import numpy as np
import tensorflow as tf
from measure import in_fresh_process, peak_megabytes

import tfp_nested_rhat as nr


def correlated(size):
    """Scales from 0.1 to 10, and a sum that is known a hundred times better than they imply."""
    scale = np.geomspace(0.1, 10, size, dtype=np.float32)

    def log_prob(x):
        return -(tf.reduce_sum((x / scale) ** 2, -1) + 1e4 / size * tf.reduce_sum(x / scale, -1) ** 2) / 2

    return log_prob, np.random.default_rng(0).uniform(-2, 2, (16, size)).astype(np.float32)


MODELS = {
    "rows_10000": lambda: (everyday.logistic_model(10_000), None),
    "rows_100000": lambda: (everyday.logistic_model(100_000), None),
    "dimensions_1000": lambda: correlated(1000),
    "dimensions_10000": lambda: correlated(10_000),
    "horseshoe": lambda: (everyday.horseshoe_model(), None),
    "time_series": lambda: (everyday.time_series_model(), None),
}


def measure(name, limit):
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    (model, start_points), start = MODELS[name](), time.perf_counter()

    def stop_at_the_limit(_):
        if time.perf_counter() - start > limit:
            raise KeyboardInterrupt

    result = nr.sample(model, start_points, seed=0, callback=stop_at_the_limit, progress=False)
    seconds = time.perf_counter() - start
    outcome = "stopped" if seconds > limit else "yes" if result.converged else "no"
    costs = result.num_gradient_evals, result.total_gradient_evals / 2048, seconds, peak_megabytes()
    return [name, outcome, *(f"{x:,.0f}" for x in costs)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--limit", type=float, default=600, help="seconds after which a run is stopped")
    arguments = parser.parse_args()
    print("| Model | Converged | In sequence | Per draw | Seconds | Peak MB |\n" + "|---" * 6 + "|")
    for name in arguments.only:
        print("|", " | ".join(in_fresh_process(measure, name, arguments.limit)), "|", flush=True)


if __name__ == "__main__":
    main()
