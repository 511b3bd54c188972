"""Mixtures of one to four modes, with exact draws.

Each mode is an affine image of independent parts, which are normal, Student t, contaminated normal or skewed, or else
it is a multivariate t or a multivariate contaminated normal.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

SIZES = {1: 16, 2: 17, 3: 17, 5: 15, 10: 15, 20: 12, 50: 5, 100: 2, 200: 0.5, 300: 0.5}
"""The dimensions, and how many of 100 targets have each. They are few, so that targets can share a compiled model."""
SHAPES = ("normal", "student", "contaminated", "skewed", "mixed", "joint student", "joint contaminated")
NORMAL, STUDENT, CONTAMINATED, SKEWED = range(4)
NUM_STARTS = 16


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
