"""Normal hierarchies and funnels, with exact draws. The effects and their mean integrate out, to leave the scale."""

from typing import NamedTuple

import numpy as np
from scipy import special

SIZES = {3: 2, 8: 4, 30: 3, 100: 1}
"""The numbers of groups, and how often each is drawn."""
# From the unconstrained root to the log of a standard deviation and its slope: as itself, a variance, a precision, and
# bounded above by 20.
LINKS = {
    "sd": lambda r: (r, 1),
    "variance": lambda r: (r / 2, 0.5),
    "precision": lambda r: (-r / 2, -0.5),
    "bounded": lambda r: (3 + special.log_expit(r), special.expit(-r)),
}


class Hierarchy(NamedTuple):
    """The coordinates are the root, the mean, and an effect for each group, centred or not.

    The scale has a half-normal prior, or a log-normal one. With that and no data it is Neal's funnel.
    """

    y: np.ndarray
    precision: np.ndarray
    """Of the data of each group."""
    is_centred: bool = True
    link: str = "sd"
    is_log_normal: bool = False
    starts: np.ndarray | None = None

    @property
    def description(self):
        shape = "hierarchy" if self.precision.any() else "funnel"
        return {"size": len(self.y) + 2, "modes": 1, "shape": shape, "centred": self.is_centred, "link": self.link}

    def _prior(self, root):
        """The log scale, its slope, and the log density of the root with its derivative."""
        log_scale, slope = LINKS[self.link](root)
        jacobian = (special.log_expit(-root), -special.expit(root)) if self.link == "bounded" else (0, 0)
        square = np.exp(2 * log_scale) / 25
        terms = (
            (-(log_scale**2) / 4.5, -log_scale / 2.25) if self.is_log_normal else (log_scale - square / 2, 1 - square)
        )
        return log_scale, slope, terms[0] + jacobian[0], terms[1] * slope + jacobian[1]

    def value_and_gradient(self, x):
        root, mean, own = x[:, :1], x[:, 1:2], x[:, 2:]
        log_scale, slope, prior, on_root = self._prior(root)
        scale, count = np.exp(log_scale), len(self.y) * self.is_centred
        effect, z = (own, (own - mean) / scale) if self.is_centred else (mean + scale * own, own)
        force = self.precision * (self.y - effect)
        value = (
            prior - mean**2 / 50 - count * log_scale - np.sum(z**2 + force * (self.y - effect), 1, keepdims=True) / 2
        )
        terms = (
            (z**2, z / scale, force - z / scale) if self.is_centred else (force * scale * z, force, force * scale - z)
        )
        on_scale, on_mean = (np.sum(term, 1, keepdims=True) for term in terms[:2])
        return value[:, 0], np.hstack([on_root + slope * (on_scale - count), on_mean - mean / 25, terms[2]])

    def _of_mean(self, scale):
        """Given the scale: the weight of each group, and the precision and centre of the mean."""
        weights = self.precision / (1 + self.precision * scale**2)
        precision = weights.sum(axis=1, keepdims=True) + 1 / 25
        return weights, precision, weights @ self.y[:, None] / precision

    def root_cdf(self):
        grid = np.linspace(-40, 40, 16_001)[:, None]
        for _ in range(2):
            log_scale, _, prior, _ = self._prior(grid)
            weights, precision, centre = self._of_mean(np.exp(log_scale))
            spread = np.log1p(self.precision * np.exp(2 * log_scale)).sum(axis=1, keepdims=True) + np.log(precision)
            height = (prior + (centre**2 * precision - weights @ self.y[:, None] ** 2 - spread) / 2)[:, 0]
            roots, kept = grid[:, 0], grid[height > height.max() - 25]
            grid = np.linspace(kept[0] - 0.01, kept[-1] + 0.01, 2001)
        chances = special.softmax(height)
        return roots, np.cumsum(chances) - chances / 2

    def draw(self, rng, n):
        root = np.interp(rng.random((n, 1)), *self.root_cdf()[::-1])
        scale = np.exp(self._prior(root)[0])
        weights, precision, centre = self._of_mean(scale)
        mean = rng.normal(centre, precision**-0.5)
        z = rng.normal(scale * weights * (self.y - mean), (1 + self.precision * scale**2) ** -0.5)
        return np.hstack([root, mean, mean + scale * z if self.is_centred else z])

    def viewer(self, rng, count):
        """The root, the mean, and some effects in both forms."""
        groups = rng.permutation(len(self.y))[: count // 2 - 1] + 2

        def views(x):
            mean, own, scale = x[:, 1:2], x[:, groups], np.exp(self._prior(x[:, :1])[0])
            return np.hstack([x[:, :2], own, (own - mean) / scale if self.is_centred else mean + scale * own])

        return views

    def mode_of(self, x):
        return np.zeros(len(x), int)


def with_data(count, scale, errors=1.0, seed=0, **options):
    """Groups whose effects have this `scale`, and whose data have these standard `errors`."""
    errors, rng = np.broadcast_to(errors, count), np.random.default_rng(seed)
    starts = rng.uniform(-2, 2, (16, count + 2))
    return Hierarchy(
        rng.normal(3, np.hypot(scale, np.nan_to_num(errors, posinf=0))), errors**-2.0, starts=starts, **options
    )


def random_hierarchy(seed):
    rng = np.random.default_rng([seed, 2])
    count = rng.choice(list(SIZES), p=np.array(list(SIZES.values())) / sum(SIZES.values()))
    is_funnel, is_mixed, is_centred, is_log_normal = (rng.random(4) < [0.2, 0.4, 0.6, 0.3]).tolist()
    errors = np.inf if is_funnel else 10 ** (rng.uniform(-2, 1) + is_mixed * rng.uniform(-1, 1, count))
    options = {"is_centred": is_centred or is_funnel, "is_log_normal": is_log_normal or is_funnel}
    return with_data(count, 1.0, errors, seed, link=str(rng.choice(list(LINKS))), **options)
