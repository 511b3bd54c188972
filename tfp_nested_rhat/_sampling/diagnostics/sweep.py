"""The last check of the draws: copies of them make profile moves.

Those keep the posterior. So if they change the law of a coordinate, the draws were not from the posterior. And if they
leave empty a tail in which a profile has mass, nothing is known of that tail.
"""

import math

import numpy as np
from scipy import stats

from tfp_nested_rhat._sampling.adaptation.metric import MetricAdaptation, secants
from tfp_nested_rhat._sampling.adaptation.profile import learning
from tfp_nested_rhat._sampling.adaptation.tuning import MIN_CHAINS
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.kernels.modes import Mode, Modes, Parameters, likeliest, members
from tfp_nested_rhat._sampling.kernels.profile import Profile
from tfp_nested_rhat._sampling.kernels.tails import AlongTails
from tfp_nested_rhat._sampling.robust import MOST_CHAINS, median, spread
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.transforms.metric import diagonal_metric

# The default kernel has made these moves all along. A user's has only this check, and pays for more power.
_NUM_SWEEPS, _NUM_FOR_A_USER = 2, 16
# Of a profile. The draws are counted on either side of each.
_LEVELS = np.array([0.001, 0.004, 0.016, 0.06, 0.25, 0.5, 0.75, 0.94, 0.984, 0.996, 0.999])
# What draws most often lack is the far end of both tails, so those get a test of their own.
_FAR_LEVELS = np.array([0.002, 0.004, 0.008])
# The chance that right draws fail, at most.
_FALSE_ALARMS = 0.01
# A profile is only an estimate, so a tail is out of reach if it holds significantly less than this share of its mass.
_REACHED = 0.25
# Half of the default chains, so that a second look has other anchors.
_MOST_TO_LEARN_FROM = 1024
# Each takes the metric most of the way to the fit.
_NUM_METRIC_UPDATES = 8


def check(setup: Setup, run: Run) -> Run:
    """Notes what it finds. A run with the default kernel keeps what it needs to do better at another attempt."""
    if run.findings.is_served and not run.settings.num_warmup_steps:
        # New profiles would only repeat warmup's look.
        return run
    random, start = run.random(Stream.SWEEP), run.ensemble.state
    start = setup.density.at(start.position) if setup.user_kernel else start
    for _ in range(2):
        modes = _with_profiles(setup, run, random, start := start.take(random.permutation(start.num_chains)))
        if endless := [x.coordinate for mode in modes for x in mode.profiles if x.is_endless]:
            return run.noting(endless=tuple(setup.target.names[i] for i in dict.fromkeys(endless)))
        changed, unreached = _sweep(setup, random, start, modes)
        if not (failed := changed or unreached):
            return run
        # A poor fit cannot change right draws, but it can claim mass that is not there. So a second must agree.
        if changed:
            break
    run = run.noting(unfilled=tuple(setup.target.names[i] for i in failed))
    if setup.user_kernel:
        return run
    if len(modes) == 1 and any(learning.is_elsewhere(x) and not learning.is_among(x, start) for x in modes[0].profiles):
        # The chains were tuned in the wrong place, so pilots start again.
        return run.noting(unsettled=True)
    tuning = list(run.ensemble.tuning)
    for i, own in members(modes, likeliest(modes, start.position)):
        needed = learning.needed(random, setup.density, start.take(own), modes[i].profiles)
        tuning[i] = tuning[i].setting(profiles=needed + learning.worth_keeping(tuning[i].mode.profiles, needed))
    return run._replace(ensemble=run.ensemble._replace(tuning=tuple(tuning)))


def _with_profiles(setup: Setup, run: Run, random: np.random.Generator, state: State) -> Modes:
    """The modes, with no moves but those of fresh profiles."""
    density, modes = setup.density.in_float64, run.ensemble.modes
    if setup.user_kernel:
        evaluate = density if setup.uses_gradient else _by_differences(density, state.position)
        some = state.position[:: math.ceil(state.num_chains / MOST_CHAINS)]
        chains = State(some, *evaluate(some))
        return ((mode := _mode_of(chains))._replace(profiles=tuple(learning.learn(random, evaluate, chains, mode))),)
    found, labels, visited = [], likeliest(modes, state.position), setup.visited(run)
    for i, mode in enumerate(modes):
        chains = state.take(
            np.flatnonzero(labels == i)[:: math.ceil(max(np.sum(labels == i), 1) / _MOST_TO_LEARN_FROM)]
        )
        profiles = learning.learn(random, density, chains, mode, visited) if chains.num_chains >= MIN_CHAINS else []
        found.append(mode._replace(tails=None, profiles=tuple(x for x in profiles if not learning.is_served(x))))
    return tuple(found)


def _sweep(setup: Setup, random: np.random.Generator, state: State, modes: Modes) -> list[list[int]]:
    """The coordinates that it changes, and those with a tail that it does not reach."""
    tested = [(x, own) for i, own in members(modes, likeliest(modes, state.position)) for x in modes[i].profiles]
    coordinates = [x.coordinate for x, _ in tested]
    values = [state.position[:, coordinates]]
    for _ in range(_NUM_FOR_A_USER if setup.user_kernel else _NUM_SWEEPS):
        state = AlongTails().step(random, state, Parameters(modes, 0), setup.density)[0]
        values.append(state.position[:, coordinates])
    found = [p_values(x, np.array(values)[..., i], own) for i, (x, own) in enumerate(tested)]
    has_failed = np.reshape(found, (-1, 2)) * len(tested) < _FALSE_ALARMS
    return [list(dict.fromkeys(np.compress(column, coordinates))) for column in has_failed.T]


def p_values(profile: Profile, values: np.ndarray, own: np.ndarray) -> tuple[float, float]:
    """Against no change, and against every tail being reached, for `[1 + sweeps, chains]` values of its coordinate.

    The chains of its `own` mode say how much mass that has.
    """

    def fisher(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That the first is so low, and so high. The later ones are not independent, but are tied to it as well."""
        given = stats.hypergeom(values.size, counts.sum(axis=0), values.shape[1])
        return given.cdf(counts[0]), given.sf(counts[0] - 1)

    counts = np.sum(values[..., None] < profile.quantiles(_LEVELS), axis=1)
    low, high = profile.quantiles(_FAR_LEVELS), profile.quantiles(1 - _FAR_LEVELS)
    too_few = fisher(np.sum((values[..., None] < low) | (values[..., None] > high), axis=1))[0]
    changed = 2 * min(2 * np.min(fisher(counts)) * len(_LEVELS), too_few.min() * len(_FAR_LEVELS))
    in_tails = np.where(_LEVELS < 0.5, counts[-1], values.shape[1] - counts[-1])
    return changed, stats.binom.cdf(in_tails, len(own), _REACHED * np.minimum(_LEVELS, 1 - _LEVELS)).min()


def _mode_of(chains: State) -> Mode:
    """Draws are as good as a step of HMC apart, so their differences fit a metric."""
    rows = secants(chains, chains.take(np.roll(np.arange(chains.num_chains), chains.num_chains // 2 + 1)))
    mode = Mode(diagonal_metric(spread(chains.position)), median(chains.position).astype(float), 1, 1)
    for _ in range(_NUM_METRIC_UPDATES):
        mode = mode._replace(metric=MetricAdaptation().fitted(mode.metric, rows))
    return mode


def _by_differences(density: Evaluate, position: np.ndarray) -> Evaluate:
    """For a model without a gradient."""
    sizes = spread(position) * float(np.finfo(position.dtype).eps) ** 0.25

    def with_gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = (size * np.eye(1, len(sizes), i) for i, size in enumerate(sizes))
        ends = (density(np.vstack([points + step, points - step]))[0].reshape(2, -1) for step in steps)
        return density(points)[0], np.column_stack([up - down for up, down in ends]) / (2 * sizes)

    return with_gradient
