"""Wrong passes and refusals of `nr.sample` on targets that are drawn at random from families with exact answers.

Of eight targets, four are mixtures of one to four modes, three are small non-linear models, and one is a hierarchy or a
funnel. Independent draws from the same targets go through the same tests, and so show how often a perfect sampler would
be called wrong.
"""

import argparse
import functools
import itertools
import json
import multiprocessing
import os
import time
import warnings

import numpy as np
import threadpoolctl
from hierarchies import random_hierarchy
from mixtures import SHAPES, Mode, Target, log_density, random_target, with_determinant
from nonlinear import KINDS, random_nonlinear
from scipy import special, stats

FAMILIES = {"mixtures": random_target, "hierarchies": random_hierarchy, "nonlinear": random_nonlinear}
NUM_REFERENCE = 200_000
# From this size on, a run has a quarter of the default chains, or the few such targets would take most of the time.
LARGE = 100
# Each kind of check calls independent draws wrong on at most this share of targets.
LEVEL = 0.01
CHECKS = ("means", "spreads", "tails", "weights")
QUANTILES = np.array([0.01, 0.05, 0.95, 0.99])
MAX_VIEWS = 24
# Targets that share no compiled model go to the workers so many at a time, which keeps all busy to the end.
GROUP_SIZE = 4


@functools.lru_cache(1)
def compiled(size, num_modes, **options):
    """Variables for the modes of a target, and a sampler that reads them."""
    import tensorflow as tf

    import tfp_nested_rhat as nr

    class Ops:
        log, exp, where, minimum, sum, any = tf.math.log, tf.exp, tf.where, tf.minimum, tf.reduce_sum, tf.reduce_any

        def logaddexp(a, b):
            return tf.reduce_logsumexp([a, b], 0)

    shapes = (), size, (size, size), size, size, size, ()
    modes = [Mode(*(tf.Variable(np.ones(shape)) for shape in shapes)) for _ in range(num_modes)]

    @tf.autograph.experimental.do_not_convert
    def log_prob(x):
        read = (Mode(*map(tf.convert_to_tensor, mode)) for mode in modes)
        return tf.reduce_logsumexp([log_density(mode, x, Ops, tf.math.lgamma, tf.cond) for mode in read], 0)

    return modes, nr.Sampler(log_prob, **options)


def sampler_for(target, **options):
    options = {"num_subchains": 128 if target.starts.shape[1] < LARGE else 32, "progress": False} | options
    if not isinstance(target, Target):
        from tfp_nested_rhat import Sampler, from_numpy

        return Sampler(from_numpy(target.value_and_gradient), **options)
    variables, sampler = compiled(target.starts.shape[1], len(target.modes), **options)
    for into, mode in zip(variables, target.modes, strict=True):
        for variable, value in zip(into, with_determinant(mode), strict=True):
            variable.assign(np.asarray(value, float))
    return sampler


def fit(target, seed, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sampler_for(target, **options).run(target.starts, seed=seed)


class Examiner:
    """Tests draws against a long run of exact ones, in the views that the target gives."""

    def __init__(self, target, rng):
        size, self._target, self._views = target.starts.shape[1], target, target.viewer(rng, MAX_VIEWS)
        blocks = (target.draw(rng, NUM_REFERENCE // 20) for _ in range(20 if size < LARGE else 4))
        views, modes = zip(*((self._views(x), target.mode_of(x[::4])) for x in blocks), strict=True)
        self._sorted, self._modes = np.sort(np.vstack(views), axis=0), np.concatenate(modes)

    def p_values(self, draws):
        """For each kind of check, corrected for their number. Means and spreads are of normal scores, so they exist."""
        n, m, views = len(draws), len(self._sorted), self._views(draws)
        ranks = np.array([np.searchsorted(*pair) for pair in zip(self._sorted.T, views.T, strict=True)]).T
        scores, error = special.ndtri((ranks + 0.5) / (m + 1)), (1 / n + 1 / m) ** 0.5
        found = np.bincount(self._target.mode_of(draws), minlength=self._target.description["modes"])
        expected = np.bincount(self._modes, minlength=len(found))
        tests = (
            2 * special.ndtr(-abs(scores.mean(axis=0)) / error),
            2 * special.ndtr(-abs(np.mean(scores**2, axis=0) - 1) / (2**0.5 * error)),
            same_share(np.sum(ranks[..., None] < QUANTILES * m, axis=0), n, np.round(QUANTILES * m), m),
            same_share(found, n, expected, len(self._modes)),
        )
        return [min(float(p.min()) * p.size, 1.0) for p in tests]


def same_share(count, n, other, m):
    """Fisher's exact test."""
    given = stats.hypergeom(n + m, count + other, n)
    return np.minimum(2 * np.minimum(given.cdf(count), given.sf(count - 1)), 1)


def any_target(seed, family="all"):
    if family == "all":
        family = "hierarchies" if seed % 8 == 0 else "nonlinear" if seed % 8 <= 3 else "mixtures"
    return FAMILIES[family](seed)


def trial(seed, family="all", **options):
    return examine(any_target(seed, family), seed, options)


def examine(target, seed, options):
    rng, start = np.random.default_rng([*np.ravel(seed), 1]), time.perf_counter()
    result, examiner = fit(target, seed, **options), Examiner(target, rng)
    draws = np.asarray(result.draws)[0]
    return target.description | {
        "seed": seed,
        "converged": result.converged,
        "reason": str(result).split("\n")[0],
        "ours": examiner.p_values(draws),
        "exact": examiner.p_values(target.draw(rng, len(draws))),
        "in_sequence": result.num_gradient_evals,
        "per_draw": result.total_gradient_evals / len(draws),
        "seconds": time.perf_counter() - start,
    }


def row(name, trials):
    passed = [t for t in trials if t["converged"]]
    ours, exact = (np.reshape([t[key] for t in passed], (-1, len(CHECKS))) < LEVEL for key in ("ours", "exact"))
    wrong = [f"{a} / {b}" for a, b in zip(*([*x.sum(axis=0), x.any(axis=1).sum()] for x in (ours, exact)), strict=True)]
    costs = [f"{np.median([t[key] for t in trials]):,.0f}" for key in ("in_sequence", "per_draw")]
    return f"| {' | '.join(map(str, [name, len(trials), len(trials) - len(passed), *wrong, *costs]))} |"


def report(trials):
    heads = "Targets", "Number", "Refused", *map(str.capitalize, CHECKS), "Any", "In sequence", "Per draw"
    print(f"| {' | '.join(heads)} |\n" + "|---" * len(heads) + "|")
    shapes = *SHAPES, "hierarchy", "funnel", *KINDS
    groups = {shape.capitalize(): lambda t, shape=shape: t["shape"] == shape for shape in shapes} | {
        "Among others": lambda t: t.get("others", 0) > 0,
        "One mode": lambda t: t["modes"] == 1,
        "Several modes": lambda t: t["modes"] > 1,
        "Up to 20 dimensions": lambda t: t["size"] <= 20,
        "Over 20 dimensions": lambda t: t["size"] > 20,
        "All": lambda t: True,
    }
    for name, belongs in groups.items():
        if chosen := list(filter(belongs, trials)):
            print(row(name, chosen))


def model_of(seed, family="all"):
    """Mixtures that agree in this share a compiled model. Other targets have none, and count as having no modes."""
    target = any_target(seed, family)
    return target.description["size"], len(target.modes) if isinstance(target, Target) else 0


def jobs(seeds, family):
    """Lists of seeds for one worker each, with the largest targets first."""
    models = {seed: model_of(seed, family) for seed in seeds}
    for (_, num_modes), group in itertools.groupby(sorted(seeds, key=models.get, reverse=True), models.get):
        while job := list(itertools.islice(group, None if num_modes else GROUP_SIZE)):
            yield job


def logged_trials(path, family, options, seeds):
    trials = []
    for seed in seeds:
        trials.append(trial(seed, family, **options))
        with open(path, "a") as log:
            print(json.dumps(trials[-1]), file=log)
    return trials


def pin_to_a_core(cores):
    os.sched_setaffinity(0, [cores.get()])
    # NumPy has started a thread for each core by now, and the spare ones would spin on the other workers' cores.
    threadpoolctl.threadpool_limits(1)


def worker_for_each_core():
    context, cores = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
    free = context.Queue()
    for core in cores:
        free.put(core)
    return context.Pool(len(cores), pin_to_a_core, [free])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=int(time.time()), help="By default the seeds are fresh.")
    parser.add_argument("--log", default=os.devnull, help="A file that gets one line of JSON on each target.")
    parser.add_argument("--family", choices=["all", *FAMILIES], default="all")
    parser.add_argument("--without", nargs="+", metavar="NAME", help="The sampler's mechanisms to leave out.")
    arguments, trials = parser.parse_args(), []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.targets)
    options = {"_without": tuple(arguments.without)} if arguments.without else {}
    work = functools.partial(logged_trials, arguments.log, arguments.family, options)
    with worker_for_each_core() as pool:
        for found in pool.imap_unordered(work, list(jobs(seeds, arguments.family))):
            trials += found
    print(f"Seeds {seeds[0]} to {seeds[-1]}. Wrong passes are shown as ours / those of independent draws.")
    report(trials)


if __name__ == "__main__":
    main()
