"""The last check of the draws: copies of them make profile moves.

Those keep the posterior. So if they change the law of a coordinate, the draws were not from the posterior. And if they
leave empty a tail in which a profile has mass, nothing is known of that tail.
"""

import numpy as np
from scipy import stats

from tfp_nested_rhat._sampling.adaptation.metric import MetricAdaptation
from tfp_nested_rhat._sampling.adaptation.profile import following, learning
from tfp_nested_rhat._sampling.adaptation.tuning import MIN_CHAINS, AcceptanceStatistics, Evidence
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.kernels.modes import Mode, Parameters, likeliest, members
from tfp_nested_rhat._sampling.kernels.profile import Profile
from tfp_nested_rhat._sampling.kernels.tails import AlongTails
from tfp_nested_rhat._sampling.robust import median, spread
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.transforms.metric import diagonal_metric
from tfp_nested_rhat._sampling.transforms.reparameterization import to_model

# The default kernel has made these moves all along. A user's has only this check, and pays for more power.
_NUM_SWEEPS, _NUM_FOR_A_USER = 2, 8
# Of a profile. The draws are counted on either side of each.
_LEVELS = np.array([0.001, 0.004, 0.016, 0.06, 0.25, 0.5, 0.75, 0.94, 0.984, 0.996, 0.999])
# The chance that right draws fail.
_FALSE_ALARMS = 0.005
# A profile is only an estimate, so a tail is out of reach if it holds significantly less than this share of its mass.
_REACHED = 0.25
# Each takes the metric most of the way to the fit.
_NUM_METRIC_UPDATES = 8


def check(setup: Setup, run: Run) -> Run:
    """Notes what it finds. A run with the default kernel keeps the profiles that it needs, for another attempt."""
    random, density, state = run.random(Stream.SWEEP), setup.density, run.ensemble.state
    evaluate = density.in_float64 if setup.uses_gradient else _by_differences(density.in_float64, state.position)
    if setup.user_kernel:
        state = density.at(state.position)
    modes, labels = list(run.ensemble.modes), likeliest(run.ensemble.modes, state.position)
    for i, own in members(run.ensemble.modes, labels) if modes else [(0, np.arange(state.num_chains))]:
        chains = state.take(own)
        if setup.user_kernel:
            some = chains.position[:: 1 + len(own) // 257]
            modes.append(_mode_of(chains := State(some, *evaluate(some))))
        profiles = (
            learning.learn(random, evaluate, chains, modes[i], setup.visited(run)) if len(own) >= MIN_CHAINS else []
        )
        if endless := tuple(setup.target.names[x.coordinate] for x in profiles if following.is_endless(x)):
            return run.noting(endless=endless)
        modes[i] = modes[i]._replace(
            profiles=tuple(x for x in profiles if setup.user_kernel or not learning.is_served(x))
        )

    parameters, positions = Parameters(tuple(x._replace(tails=None) for x in modes), 0), [state.position]
    for _ in range(_NUM_FOR_A_USER if setup.user_kernel else _NUM_SWEEPS):
        state = AlongTails().step(random, state, parameters, density)[0]
        positions.append(state.position)
    tested = [(x, own) for i, own in members(tuple(modes), labels) for x in modes[i].profiles]
    p_values = [p_value(x, np.array([y[:, x.coordinate] for y in positions]), own) for x, own in tested]
    failed = [x.coordinate for (x, _), p in zip(tested, p_values, strict=True) if p * len(tested) < _FALSE_ALARMS]
    run = run.noting(unfilled=tuple(setup.target.names[i] for i in dict.fromkeys(failed)))
    if not failed or setup.user_kernel:
        return run
    if len(modes) == 1 and any(map(learning.is_elsewhere, modes[0].profiles)):
        # The chains were tuned in the wrong place. So pilots start again, and know of the right one.
        arrivals = to_model(run.reparameterization, state.position[run.settings.thinning(setup.num_pilots)])
        return run._replace(arrivals=arrivals).noting(unsettled=True)
    tuning = list(run.ensemble.tuning)
    for i, own in members(tuple(modes), labels):
        tuning[i] = tuning[i].setting(profiles=learning.needed(random, density, state.take(own), modes[i].profiles))
    return run._replace(ensemble=run.ensemble._replace(tuning=tuple(tuning)))


def p_value(profile: Profile, values: np.ndarray, own: np.ndarray) -> float:
    """For `[1 + sweeps, chains]` values of its coordinate. The chains of its `own` mode say how much mass that has."""
    counts = np.sum(values[..., None] < profile.quantiles(_LEVELS), axis=1)
    # Fisher's exact test. The counts after each sweep are not independent, but they are tied to the first one too.
    given = stats.hypergeom(values.size, counts.sum(axis=0), values.shape[1])
    has_changed = 2 * np.minimum(given.cdf(counts[0]), given.sf(counts[0] - 1))
    in_tails = np.where(_LEVELS < 0.5, counts[-1], values.shape[1] - counts[-1])
    is_unreached = stats.binom.cdf(in_tails, len(own), _REACHED * np.minimum(_LEVELS, 1 - _LEVELS))
    return float(min(has_changed.min() * len(_LEVELS), is_unreached.min()))


def _mode_of(chains: State) -> Mode:
    """Draws are as good as a step of HMC apart, so their differences fit a metric."""
    mode = Mode(diagonal_metric(spread(chains.position)), median(chains.position).astype(float), 1, 1)
    others = chains.take(np.roll(np.arange(chains.num_chains), chains.num_chains // 2 + 1))
    for _ in range(_NUM_METRIC_UPDATES):
        evidence = Evidence(mode, 1, AcceptanceStatistics(chains.num_chains), chains, others)
        mode = mode._replace(metric=MetricAdaptation().update(mode.metric, evidence))
    return mode


def _by_differences(density: Evaluate, position: np.ndarray) -> Evaluate:
    """For a model without a gradient."""
    steps = np.diag(spread(position) * float(np.finfo(position.dtype).eps) ** 0.25)

    def with_gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = (density(np.vstack([points + step, points - step]))[0].reshape(2, -1) for step in steps)
        return density(points)[0], np.column_stack([up - down for up, down in ends]) / (2 * np.diag(steps))

    return with_gradient
