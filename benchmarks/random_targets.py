"""Wrong passes and refusals of `nr.sample` on targets that are drawn at random from families with exact answers.

A target is a mixture of one to four modes. Each mode is an affine image of independent parts, which are normal, Student
t, contaminated normal or skewed, or else it is a multivariate t or a multivariate contaminated normal. One
target in eight is a hierarchy or a funnel instead. Independent
draws from the same targets go through the same tests, and so show how often a perfect sampler would be called wrong.
"""

import argparse
import functools
import itertools
import json
import multiprocessing
import os
import time
import warnings
from typing import NamedTuple

import numpy as np
from hierarchies import Hierarchy, random_hierarchy
from scipy import special, stats

SIZES = {1: 16, 2: 17, 3: 17, 5: 15, 10: 15, 20: 12, 50: 5, 100: 2, 200: 0.5, 300: 0.5}
"""The dimensions, and how many of 100 targets have each. They are few, so that targets can share a compiled model."""
SHAPES = ("normal", "student", "contaminated", "skewed", "mixed", "joint student", "joint contaminated")
NORMAL, STUDENT, CONTAMINATED, SKEWED = range(4)
NUM_STARTS, NUM_REFERENCE = 16, 200_000
# From this size on, a run has a quarter of the default chains, or the few such targets would take most of the time.
LARGE = 100
# Half of the default, since the runs that use it all take most of the time. That can only add refusals.
MAX_WARMUP_STEPS = 1000
# Each kind of check calls independent draws wrong on at most this share of targets.
LEVEL = 0.01
CHECKS = ("means", "spreads", "tails", "weights")
QUANTILES = np.array([0.01, 0.05, 0.95, 0.99])
MAX_VIEWS = 24


class Mode(NamedTuple):
    """x = loc + u @ inv(unmix). Each part of u has a `kind`, with parameters `a` and `b`."""

    log_weight: float
    loc: np.ndarray
    unmix: np.ndarray
    kind: np.ndarray
    a: np.ndarray
    """Degrees of freedom, the share of the wide part, or the shape of a gamma whose log is taken."""
    b: np.ndarray
    """The scale of the wide part."""
    is_joint: float
    """Whether all parts share the scale of the first."""

    def draw(self, rng, n):
        u = rng.normal(size=(n, len(self.loc)))
        for i in np.flatnonzero(self.kind[: 1 if self.is_joint else None]):
            a, part = self.a[i], np.s_[:, :] if self.is_joint else np.s_[:, i : i + 1]
            if self.kind[i] == STUDENT:
                u[part] /= np.sqrt(rng.chisquare(a, (n, 1)) / a)
            elif self.kind[i] == CONTAMINATED:
                u[part] *= np.where(rng.random((n, 1)) < a, self.b[i], 1)
            else:
                u[part] = np.log(rng.gamma(a, size=(n, 1)) / a) * a**0.5
        return self.loc + u @ np.linalg.inv(self.unmix)


class Target(NamedTuple):
    modes: list[Mode]
    starts: np.ndarray
    description: dict

    def draw(self, rng, n):
        counts = rng.multinomial(n, np.exp([mode.log_weight for mode in self.modes]))
        return np.vstack([mode.draw(rng, count) for mode, count in zip(self.modes, counts, strict=True)])

    def viewer(self, rng, count):
        """Along coordinates, along the odd parts, and in distance."""
        main = max(self.modes, key=lambda mode: mode.log_weight)
        parts = np.argsort(main.kind == NORMAL, kind="stable")[: count // 2]
        coordinates = rng.permutation(len(main.loc))[: count // 2]

        def views(x):
            u = (x - main.loc) @ main.unmix
            return np.column_stack([x[:, coordinates], u[:, parts], np.sum(u**2, axis=1)])

        return views

    def mode_of(self, x):
        return nearest_mode(self.modes, x)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_parts(rng, size, shape):
    kind = np.zeros(size, int)
    # One odd part, a few, or all.
    odd = rng.permutation(size)[: size if "joint" in shape else rng.choice([1, 3, size], p=[0.5, 0.3, 0.2])]
    kind[odd] = rng.integers(1, 4, len(odd)) if shape == "mixed" else SHAPES.index(shape.split()[-1])
    options = [
        np.ones(size),
        log_uniform(rng, 1, 10, size),
        log_uniform(rng, 0.02, 0.3, size),
        log_uniform(rng, 1, 10, size),
    ]
    a = np.choose(kind, options)
    # A third of the t's are Cauchy.
    a = np.where((kind == STUDENT) & (rng.random() < 1 / 3), 1, a)
    return kind, a, log_uniform(rng, 3, 100, size), float("joint" in shape)


def random_target(seed, sizes=SIZES):
    rng = np.random.default_rng(seed)
    size = rng.choice(list(sizes), p=np.array(list(sizes.values())) / sum(sizes.values()))
    num_modes, shape = rng.choice([1, 2, 3, 4], p=[0.55, 0.25, 0.12, 0.08]), rng.choice(SHAPES)
    is_rotated, is_wide, is_alike = (rng.random(3) < 0.5).tolist()
    # Some modes are negligible, and the rest hold from a few percent up.
    weights = log_uniform(rng, 0.03, 1, num_modes) * np.where(rng.random(num_modes) < 0.15, 1e-8, 1)
    units, condition, modes = log_uniform(rng, 0.1, 10, size), log_uniform(rng, 1, 30 if size < 200 else 3), []
    for i, weight in enumerate(weights / weights.sum()):
        if i == 0 or not is_alike:
            parts = random_parts(rng, size, shape if i == 0 else rng.choice(["normal", shape]))
            rotation = np.linalg.qr(rng.normal(size=(size, size)))[0] if is_rotated else np.eye(size)
            scales = log_uniform(rng, 1 / condition, 1, size)
        root = log_uniform(rng, 0.2, 1) * scales[:, None] * rotation * units
        direction = rng.normal(size=size)
        # From modes that almost touch to modes far apart.
        distance = log_uniform(rng, 5, 100) * (i > 0)
        loc = units * (3 + distance * direction / np.linalg.norm(direction))
        modes.append(Mode(np.log(weight), loc, np.linalg.inv(root), *parts))
    # Every mode gets two starts or more, near its centre or well outside its bulk.
    homes = np.r_[np.repeat(range(num_modes), 2), rng.integers(num_modes, size=NUM_STARTS - 2 * num_modes)]
    spread = rng.uniform(-1, 1, (NUM_STARTS, size)) * (log_uniform(rng, 3, 30) if is_wide else log_uniform(rng, 0.1, 2))
    starts = []
    for home, u in zip(rng.permutation(homes), spread, strict=True):
        # A start is drawn in until its own mode is the highest there, so that it reaches that mode.
        points = modes[home].loc + 0.7 ** np.arange(40)[:, None] * (u @ np.linalg.inv(modes[home].unmix))
        starts.append(points[np.argmax(nearest_mode(modes, points) == home)])
    described = {
        "size": int(size),
        "modes": int(num_modes),
        "shape": str(shape),
        "rotated": is_rotated,
        "wide": is_wide,
    }
    return Target(modes, np.array(starts), described | {"odd": int(np.count_nonzero(modes[0].kind)), "alike": is_alike})


def log_density(mode, x, xp=np, lgamma=special.gammaln, cond=lambda is_so, yes, no: yes() if is_so else no()):
    """Of one mode with its weight, but for the determinant, in NumPy or in TensorFlow's version of it."""
    u, a, b = (x - mode.loc) @ mode.unmix, mode.a, mode.b

    def normal(square, n):
        return -square / 2 - n / 2 * np.log(2 * np.pi)

    def student(square, n, a=a):
        return lgamma((a + n) / 2) - lgamma(a / 2) - n / 2 * xp.log(a * np.pi) - (a + n) / 2 * xp.log(1 + square / a)

    def contaminated(square, n, a=a, b=b):
        share = xp.minimum(a, 0.5)
        return xp.logaddexp(
            xp.log(1 - share) + normal(square, n), xp.log(share) + normal(square / b**2, n) - n * xp.log(b)
        )

    def skewed():
        # A mode whose density overflowed would spoil the gradient of the others.
        v = xp.minimum(xp.where(mode.kind == SKEWED, u, 0 * u) / a**0.5, 500)
        return a * (v - xp.exp(v)) + (a - 0.5) * xp.log(a) - lgamma(a)

    def of_parts(kind, terms):
        """Kinds that the mode lacks are skipped, which saves most of the time."""
        is_used = xp.any(mode.kind == kind) & (mode.is_joint == 0)
        return cond(is_used, lambda: xp.sum(xp.where(mode.kind == kind, terms(), 0 * a), axis=-1), lambda: 0 * u[:, 0])

    kinds = lambda: normal(u**2, 1), lambda: student(u**2, 1), lambda: contaminated(u**2, 1), skewed
    whole = xp.sum(u**2, axis=-1), u.shape[-1], a[0]
    together = xp.where(mode.kind[0] == STUDENT, student(*whole), contaminated(*whole, b[0]))
    return mode.log_weight + xp.where(mode.is_joint > 0, together, sum(map(of_parts, range(4), kinds)))


def with_determinant(mode):
    return mode._replace(log_weight=mode.log_weight + np.linalg.slogdet(mode.unmix)[1])


def nearest_mode(modes, x):
    with np.errstate(all="ignore"):
        return np.argmax([np.nan_to_num(log_density(with_determinant(mode), x), nan=-np.inf) for mode in modes], axis=0)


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

    return modes, nr.Sampler(log_prob, num_subchains=128 if size < LARGE else 32, **options)


def fit(target, seed, **options):
    options = {"max_warmup_steps": MAX_WARMUP_STEPS, "progress": False} | options
    if isinstance(target, Hierarchy):
        from tfp_nested_rhat import Sampler, from_numpy

        sampler = Sampler(from_numpy(target.value_and_gradient), **options)
    else:
        variables, sampler = compiled(target.starts.shape[1], len(target.modes), **options)
        for into, mode in zip(variables, target.modes, strict=True):
            for variable, value in zip(into, with_determinant(mode), strict=True):
                variable.assign(np.asarray(value, float))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sampler.run(target.starts, seed=seed)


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


def any_target(seed, sizes=SIZES):
    return random_hierarchy(seed) if seed % 8 == 0 else random_target(seed, sizes)


def trial(seed, sizes=SIZES):
    return examine(any_target(seed, sizes), seed, {})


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
    groups = {
        shape.capitalize(): lambda t, shape=shape: t["shape"] == shape for shape in (*SHAPES, "hierarchy", "funnel")
    } | {
        "One mode": lambda t: t["modes"] == 1,
        "Several modes": lambda t: t["modes"] > 1,
        "Up to 20 dimensions": lambda t: t["size"] <= 20,
        "50 to 300 dimensions": lambda t: t["size"] > 20,
        "All": lambda t: True,
    }
    for name, belongs in groups.items():
        if chosen := list(filter(belongs, trials)):
            print(row(name, chosen))


def model_of(seed):
    """Targets that agree in this share a compiled model."""
    description = any_target(seed).description
    return description["size"], description["modes"]


def logged_trials(path, seeds):
    trials = []
    for seed in seeds:
        trials.append(trial(seed))
        with open(path, "a") as log:
            print(json.dumps(trials[-1]), file=log)
    return trials


def pin_to_a_core(cores):
    os.sched_setaffinity(0, [cores.get()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=int(time.time()), help="By default the seeds are fresh.")
    parser.add_argument("--log", default=os.devnull, help="A file that gets one line of JSON on each target.")
    arguments, trials, context = parser.parse_args(), [], multiprocessing.get_context("spawn")
    seeds, cores = range(arguments.first_seed, arguments.first_seed + arguments.targets), context.Queue()
    for core in os.sched_getaffinity(0):
        cores.put(core)
    groups = [list(group) for _, group in itertools.groupby(sorted(seeds, key=model_of, reverse=True), model_of)]
    with context.Pool(len(os.sched_getaffinity(0)), pin_to_a_core, [cores]) as pool:
        for found in pool.imap_unordered(functools.partial(logged_trials, arguments.log), groups):
            trials += found
    print(f"Seeds {seeds[0]} to {seeds[-1]}. Wrong passes are shown as ours / those of independent draws.")
    report(trials)


if __name__ == "__main__":
    main()
