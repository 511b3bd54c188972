"""Small non-linear models with simulated data and exact draws, alone or among other coordinates.

Under vague priors their posteriors have long thin arms, curved ridges and plateaus. Each kind is a function from a
`Study` to a model, and the name of its form.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mixtures import NUM_STARTS, log_uniform
from quadrature import Contamination, Regression, beta, dot, exponential, lognormal, normal
from scipy import linalg, signal

OTHERS = {0: 50, 3: 20, 20: 18, 100: 8, 300: 4}
"""The numbers of other coordinates, and how many of 100 targets have each."""
COUPLINGS = {"none": 0.3, "correlated": 0.2, "controls": 0.25, "groups": 0.25}
"""How the others are tied to each other or to the model, and how often. The last two need a Gaussian likelihood."""


class Background(NamedTuple):
    """The linear terms of a regression, and their simulated sum with the noise."""

    linear: np.ndarray
    linear_sd: np.ndarray
    noise: float
    shocks: np.ndarray

    def slope(self, x, z):
        """The slope on `x` whose estimate comes out `z` standard errors from zero."""
        root = self.linear * self.linear_sd / self.noise
        weights = x - root @ np.linalg.solve(np.eye(root.shape[1]) + root.T @ root, x @ root)
        return z * self.noise / (weights @ x) ** 0.5 - weights @ self.shocks / (weights @ x)


class Study(NamedTuple):
    """What the kinds have in common."""

    rng: np.random.Generator
    vagueness: float
    """The width of the vaguest prior, in natural units of its parameter."""
    coupling: str
    num_coupled: int

    def chance(self, p):
        return self.rng.random() < p

    def rows(self, low, high):
        """One more for each coupled coefficient, so that the data say about as much on the model."""
        return round(log_uniform(self.rng, low, high)) + self.num_coupled

    def width(self):
        """Of another prior, by the same hand."""
        return self.vagueness ** self.rng.uniform(0.5, 1)

    def positive(self, unit, width, near):
        """A prior on the log scale, of any of the usual kinds."""
        if self.chance(1 / 3):
            return lognormal(unit, 1 + np.log(width) / 2, near)
        return exponential(unit * width, near, power=self.rng.choice([1, 2]))

    def background(self, along, noise, intercept_unit=None, num_equations=1):
        """Controls are confounded with `along`. With several equations, whose rows are stacked, each term is in one."""
        rng, count, n = self.rng, self.num_coupled, len(along)
        if self.coupling == "groups":
            # An equation's rows cycle through its own groups.
            labels = np.arange(n) % np.ceil(count / num_equations)
            linear = labels[:, None] == np.arange(count) // num_equations
            sd = prior_sd = noise * log_uniform(rng, 0.3, 3)
        else:
            loadings = rng.normal(size=count) * rng.uniform(0, 1.5) / max(count, 1) ** 0.5
            linear = rng.normal(size=(n, count)) + np.outer(along / np.mean(along**2) ** 0.5, loadings)
            sd = noise / max(count, 1) ** 0.5
            prior_sd = sd * log_uniform(rng, 1, 30)
        linear = linear * (np.arange(n)[:, None] * num_equations // n == np.arange(count) % num_equations)
        shocks, units = linear @ rng.normal(0, sd, count) + rng.normal(0, noise, n), log_uniform(rng, 0.1, 10, count)
        linear, prior_sd = linear / units, prior_sd * units
        if intercept_unit:
            linear, prior_sd = np.c_[np.ones(n), linear], np.r_[intercept_unit * self.width(), prior_sd]
            shocks += rng.normal(0, intercept_unit)
        return Background(linear, prior_sd, noise, shocks)

    def regression(self, background, y, design, factors, curve, **options):
        """The noise is unknown in half of the models that have room for it on the grid."""
        linear, linear_sd, noise, _ = background
        if len(factors) == 1 and self.chance(0.5):
            noise = self.positive(noise, 2 * self.width(), noise)
        return Regression(y, design, linear, linear_sd, noise, factors, curve, **options)


def itself(value):
    return value, np.ones_like(value)


def ratio(study):
    """An instrument: x ~ a z and y ~ a r z. Or inverse regression: y ~ c + a x, and some more y at an unknown x = r."""
    rng, n, is_instrument = study.rng, study.rows(10, 200), study.chance(0.5)
    x, r, noise = rng.normal(size=n), rng.normal(), log_uniform(rng, 0.3, 3)
    design = linalg.block_diag(x[:, None], x[:, None] if is_instrument else np.ones((rng.integers(1, 6), 1)))
    terms = {"num_equations": 2} if is_instrument else {"intercept_unit": noise}
    background = study.background(design.sum(axis=1), noise, **terms)
    a = background.slope(design[:, 0], rng.uniform(1.5, 8))
    model = study.regression(
        background,
        design @ [a, a * r] + background.shocks,
        design,
        [normal(0, study.vagueness, r)],
        lambda r: ([1, 0] + r * [0, 1], np.array([0, 1])),
        is_scaled=True,
        amplitude_sd=noise * study.width(),
    )
    return model, "instrument" if is_instrument else "inverse regression"


def product(study):
    """y ~ a b x. Where an earlier study gives a rough estimate of a, its prior includes that."""
    rng, x = study.rng, study.rng.normal(size=study.rows(10, 200))
    is_positive, has_estimate = study.chance(0.5), study.chance(0.4)
    background = study.background(x, log_uniform(rng, 0.3, 3))
    slope = background.slope(x, log_uniform(rng, 1, 30))
    unit, error = background.noise**0.5, log_uniform(rng, 0.3, 2)
    if is_positive:
        a = lognormal(unit, error, unit) if has_estimate else study.positive(unit, study.vagueness, unit)
        factors, options = [a, study.positive(unit, study.width(), abs(slope) / unit)], {}
    else:
        precision = study.vagueness**-2 + has_estimate / error**2
        factors = [normal(unit * has_estimate / error**2 / precision, unit * precision**-0.5, near=0)]
        options = {"is_scaled": True, "amplitude_sd": unit * study.width()}
    model = study.regression(background, slope * x + background.shocks, x[:, None], factors, itself, **options)
    return model, "positive" if is_positive else "real"


def curve_fit(study, curve, parameter, truth, has_offset, has_amplitude=True):
    """y ~ amplitude * curve + offset, with one to four replicates at each point of the curve."""
    rng, heights = study.rng, curve(truth)[0]
    count, unit = len(heights), log_uniform(rng, 0.3, 30)
    design = np.eye(count)[rng.permutation(count * rng.integers(1, 5) + study.num_coupled) % count]
    amplitude = unit * rng.uniform(0.5, 1.5)
    noise = amplitude * heights.max() / log_uniform(rng, 2, 50)
    background = study.background(design @ heights, noise, unit if has_offset else None)
    y = amplitude * design @ heights + background.shocks
    options = {"is_scaled": has_amplitude, "amplitude_sd": unit * study.vagueness, "power": -1}
    return study.regression(background, y, design * (1 if has_amplitude else amplitude), [parameter], curve, **options)


def saturating(study):
    """amplitude * dose / (half + dose), with a baseline in Emax. The top dose is from 0.3 to 30 times the half."""
    rng, is_emax = study.rng, study.chance(0.5)
    top, count = log_uniform(rng, 1, 100), rng.integers(6, 13)
    doses = top * (np.linspace(0, 1, count) if is_emax else np.geomspace(1 / 30, 1, count))
    half = top / log_uniform(rng, 0.3, 30)

    def curve(half):
        heights = doses / (half + doses)
        return heights, -heights / (half + doses)

    model = curve_fit(study, curve, study.positive(top, study.width(), half), half, is_emax)
    return model, "Emax" if is_emax else "Michaelis-Menten"


def decaying(study):
    """amplitude * exp(-k t), for 1 to 8 lifetimes.

    Half of the priors on k have a scale of 1 whatever the unit of time, and that is what makes them vague.
    """
    rng, form = study.rng, str(study.rng.choice(["lognormal", "exponential", "uniform"]))
    scale = 1 if study.chance(0.5) else study.vagueness ** rng.random()
    rate, count = scale / study.vagueness * log_uniform(rng, 0.3, 1), rng.integers(6, 17)
    times = (np.arange(count) + study.chance(0.7)) / count * log_uniform(rng, 1, 8) / rate
    priors = {
        "lognormal": lognormal(1, 1 + np.log(study.vagueness) / 2, rate),
        "exponential": exponential(scale, rate),
        "uniform": beta(2 * scale, 1, rate),
    }

    def curve(k):
        heights = np.exp(-k * times)
        return heights, -times * heights

    return curve_fit(study, curve, priors[form], rate, study.chance(0.4), has_amplitude=study.chance(0.75)), form


def unit_root(study):
    """y[t] ~ mean + phi (y[t - 1] - mean), given y[0]. It is computed from 1 - phi, which does not round to zero."""
    rng, n, gap = study.rng, study.rows(30, 300), log_uniform(study.rng, 0.01, 0.5)
    is_arcsine, is_tanh = study.chance(0.5), study.chance(0.5)
    background = study.background(np.ones(n), log_uniform(rng, 0.3, 3))
    spread = background.noise / (gap * (2 - gap)) ** 0.5
    y = rng.normal(0, spread) + signal.lfilter([1], [1, gap - 1], np.r_[rng.normal(0, spread), background.shocks])
    model = study.regression(
        background,
        np.diff(y),
        np.c_[-y[:-1], np.ones(n)],
        [beta(2, 0.5 if is_arcsine else 1, gap, slope=-2 if is_tanh else -1)],
        lambda gap: (gap * [1, 1], np.ones(2)),
        is_scaled=np.array([False, True]),
        amplitude_sd=spread * study.vagueness,
    )
    return model, f"{'arcsine' if is_arcsine else 'uniform'}, {'tanh' if is_tanh else 'logit'}"


def weak_mixture(study):
    """The second component has 2% to 40% of the data, and lies 0.5 to 5 standard deviations from the first."""
    rng, n, is_arcsine = study.rng, study.rows(20, 200), study.chance(0.3)
    weight, mean = log_uniform(rng, 0.02, 0.4), rng.uniform(0.5, 5)
    y = rng.normal(mean * (rng.random(n) < weight))
    priors = beta(1, 0.5 if is_arcsine else 1, weight), normal(0, 2 * study.vagueness, mean)
    return Contamination(y, *priors), "arcsine" if is_arcsine else "uniform"


KINDS = {
    "ratio": ratio,
    "product": product,
    "saturating curve": saturating,
    "decaying curve": decaying,
    "unit root": unit_root,
    "weak mixture": weak_mixture,
}


class Bystanders(NamedTuple):
    """Gaussian coordinates that are independent of the model. Each is correlated with the one before it."""

    loc: np.ndarray
    units: np.ndarray
    correlation: float

    def value_and_gradient(self, x):
        z, sd = (x - self.loc) / self.units, (1 - self.correlation**2) ** 0.5
        z[:, 1:] = (z[:, 1:] - self.correlation * z[:, :-1]) / sd
        force = np.c_[z[:, :1], z[:, 1:] / sd]
        return -dot(z, z) / 2, (self.correlation * np.c_[force[:, 1:], 0 * z[:, :1]] - force) / self.units

    def draw(self, rng, n):
        z = rng.normal(size=(len(self.loc), n))
        for i in range(1, len(z)):
            z[i] = self.correlation * z[i - 1] + (1 - self.correlation**2) ** 0.5 * z[i]
        return self.loc + self.units * z.T


@dataclass
class Nonlinear:
    model: Regression | Contamination
    bystanders: Bystanders
    places: np.ndarray
    """Where the coordinates are: first those of the small model, and then the others."""
    starts: np.ndarray
    description: dict

    @functools.cached_property
    def grid(self):
        return self.model.grid()

    def _placed(self, own, rest):
        return np.hstack([own, rest])[:, np.argsort(self.places)]

    def value_and_gradient(self, x):
        own, rest = np.split(np.asarray(x, float)[:, self.places], [self.model.size], axis=1)
        with np.errstate(all="ignore"):
            own, rest = self.model.value_and_gradient(own), self.bystanders.value_and_gradient(rest)
            return own[0] + rest[0], self._placed(own[1], rest[1])

    def draw(self, rng, n):
        return self._placed(self.model.complete(rng, self.grid.draw(rng, n)), self.bystanders.draw(rng, n))

    def viewer(self, rng, count):
        """The small model's parameters, their combination, and a few of the others."""
        own, others = np.split(self.places, [len(self.places) - self.description["others"]])
        shown = np.r_[own, rng.permutation(others)[: count // 6]]
        return lambda x: np.hstack([x[:, shown], self.model.combination(x[:, self.places[: self.model.size]])])

    def mode_of(self, x):
        return np.zeros(len(x), int)


def pick(rng, weights):
    return rng.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())).item()


def random_nonlinear(seed, kind=None, num_others=None):
    """Giving the `kind` or the `num_others` that the seed would draw anyway gives the same target."""
    rng = np.random.default_rng([seed, 3])
    drawn, vagueness = (str(rng.choice(list(KINDS))), pick(rng, OTHERS)), float(log_uniform(rng, 1, 1e4))
    kind, num_others = kind or drawn[0], drawn[1] if num_others is None else num_others
    coupling = pick(rng, dict(list(COUPLINGS.items())[: 2 if kind == "weak mixture" else None]))
    coupling = coupling if num_others else "none"
    num_coupled = num_others * (coupling in ("controls", "groups"))
    model, form = KINDS[kind](Study(rng, vagueness, coupling, num_coupled))
    units = log_uniform(rng, 0.1, 10, num_others - num_coupled)
    bystanders = Bystanders(rng.normal(0, units), units, rng.uniform(0.2, 0.6) * (coupling == "correlated"))
    size = model.size + len(units)
    description = {"size": size, "modes": 1, "shape": kind, "form": form, "vagueness": round(vagueness, 1)}
    description |= {"others": int(num_others), "coupling": coupling}
    return Nonlinear(model, bystanders, rng.permutation(size), rng.uniform(-2, 2, (NUM_STARTS, size)), description)
