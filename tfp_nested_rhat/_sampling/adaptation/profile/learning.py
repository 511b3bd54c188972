"""The profiles of a mode, and which of them HMC needs."""

from collections.abc import Sequence

import numpy as np

from tfp_nested_rhat._sampling.adaptation.per_chain import usual_change
from tfp_nested_rhat._sampling.adaptation.profile import following, screening
from tfp_nested_rhat._sampling.adaptation.profile.conditional import Conditional
from tfp_nested_rhat._sampling.adaptation.profile.screening import Suspect
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.batches import Search, together
from tfp_nested_rhat._sampling.density.density import Density, Evaluate
from tfp_nested_rhat._sampling.kernels import metropolis
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.kernels.profile import Profile
from tfp_nested_rhat._sampling.robust import MOST_CHAINS, median
from tfp_nested_rhat._sampling.transforms.metric import Metric

_MAX_FOLLOWED = 8
# More suspects than these are mostly the effects of a hierarchy. Only the worst of each kind is then worth any effort.
_CROWD, _FINE_IN_A_CROWD = 32, 2
# Two of the default draws.
_NOTICEABLE = 1e-3
# If HMC serves less of the mass, it was tuned in the wrong place.
_LEAST_SERVED = 0.05
# A move that is accepted less often does not bring chains back from where HMC cannot.
_MIN_ACCEPTANCE = 0.15
_NUM_CARRIED, _SLACK = 12, 1.0


def learn(
    random: np.random.Generator, density: Evaluate, chains: State, mode: Mode, visited: State | None = None
) -> list[Profile]:
    """Of the coordinates that are least like a Gaussian's, seen from some `chains` of the `mode`.

    One more is followed out of a narrow place that those leave unexplained, if any chain is there or has `visited` it.
    """
    if not (chains := _finite(chains)).num_chains:
        return []
    suspects = screening.suspects(density, chains, mode.metric)
    num_fine = _MAX_FOLLOWED if len(suspects) <= _CROWD else _FINE_IN_A_CROWD
    searches = [
        _follow(random, x, _anchor(chains, x.coordinate, mode.metric), mode.metric, chains, mode, i < num_fine)
        for i, x in enumerate(suspects[:_MAX_FOLLOWED])
    ]
    profiles = [x for x in together(density, searches) if x]

    places = _finite(State(*map(np.concatenate, zip(chains, visited, strict=True)))) if visited else chains
    for profile in profiles:
        # A profile may have stepped over a spike, which stands out by its height.
        is_level = profile.surplus(places, chains) <= usual_change(len(mode.centre)) / 2
        places = places.take(~(profile.serves(places.position) & is_level))
    if crevice := screening.in_a_crevice(density, places, chains, mode.metric):
        suspect, place, metric = crevice
        profiles += filter(None, together(density, [_follow(random, suspect, place, metric, chains, mode, True)]))
    return profiles


def mass_beyond_hmc(profile: Profile) -> float:
    """Where the misfit is under 2 it counts only in part, since a smaller step or a few more will serve."""
    edges, masses = profile.cells()
    return float(masses @ np.clip(profile.misfit((edges[1:] + edges[:-1]) / 2) - 1, 0, 1) ** 2)


def is_served(profile: Profile) -> bool:
    return mass_beyond_hmc(profile) < _NOTICEABLE and not profile.is_endless


def is_elsewhere(profile: Profile) -> bool:
    return mass_beyond_hmc(profile) > 1 - _LEAST_SERVED


def is_among(profile: Profile, chains: State) -> bool:
    """Whether its mass is where they are."""
    low, high = profile.quantiles(np.array([0.05, 0.95]))
    return bool(low < np.median(chains.position[:, profile.coordinate]) < high)


def needed(
    random: np.random.Generator, density: Density, chains: State, profiles: Sequence[Profile]
) -> tuple[Profile, ...]:
    """Those that have mass beyond HMC, and whose move works for copies of some `chains`."""
    if not (profiles := [x for x in profiles if not (is_served(x) or x.is_endless)]):
        return ()
    index = np.arange(0, chains.num_chains, 1 + 4 * chains.num_chains // (MOST_CHAINS + 1))
    proposals = (x.propose(chains.position[index], random) for x in profiles)
    points, log_correction = map(np.concatenate, zip(*proposals, strict=True))
    info = metropolis.accept(random, chains.take(np.tile(index, len(profiles))), density.at(points), log_correction)[1]
    rates = info.acceptance_rate.reshape(len(profiles), -1).mean(axis=1)
    return tuple(x for x, rate in zip(profiles, rates, strict=True) if rate > _MIN_ACCEPTANCE)


def worth_keeping(older: Sequence[Profile], new: Sequence[Profile]) -> tuple[Profile, ...]:
    """They were learned from other places, and may know a spike that the `new` ones step over."""
    ranked = sorted(older, key=lambda x: any(x.coordinate == y.coordinate for y in new))
    return tuple(ranked[: max(_MAX_FOLLOWED // 2 - len(new), 0)])


def _finite(chains: State) -> State:
    return chains.take(np.isfinite(chains.log_density) & np.isfinite(chains.gradient).all(axis=1))


def _anchor(chains: State, coordinate: int, metric: Metric) -> State:
    """A chain near the median of the `coordinate`, and in no arm of another."""
    count = chains.num_chains
    middle = chains.take(np.argsort(chains.position[:, coordinate])[3 * count // 8 : 5 * count // 8 + 1])
    sizes = metric.whiten(middle.position - median(middle.position)), metric.whiten_gradient(middle.gradient)
    return middle.take(np.argmin(np.sum(np.hstack(sizes) ** 2, axis=1), keepdims=True))


def _follow(
    random: np.random.Generator,
    suspect: Suspect,
    anchor: State,
    metric: Metric,
    chains: State,
    mode: Mode,
    is_fine: bool,
) -> Search:
    """If no Gaussian fits the others, as at a boundary of the support, they are left where they are.

    Such a slice is narrower than the marginal and off its centre, so it is judged by a width between the two.
    """
    coordinate, partners = suspect
    seen, width = chains.position[:, coordinate], mode.metric.widths()[coordinate]
    order = np.r_[coordinate, partners, np.setdiff1d(np.arange(len(mode.centre)), [coordinate, *partners])]
    between = (width * mode.metric.widths_given_others()[coordinate]) ** 0.5
    for carried, count, unit in (order, len(partners), width), (order[:1], 0, between):
        conditional = Conditional(carried, count, anchor, metric, random)
        if profile := (yield from following.follow(conditional, seen, unit, is_fine)):
            if is_served(profile) or not conditional.is_crowded(profile.table):
                return profile
            return (yield from _verified(profile if mode.profiles else _served_among(profile, seen), chains))
    return None


def _served_among(profile: Profile, seen: np.ndarray) -> Profile:
    """HMC serves where it has been `seen` to go, whatever the rough widths of a crowded fit suggest."""
    low, high = np.quantile(seen, [0.02, 0.98])
    is_among = (profile.knots > low) & (profile.knots < high)
    return profile._replace(misfits=np.where(is_among, np.minimum(profile.misfits, 1), profile.misfits))


def _verified(profile: Profile, chains: State) -> Search:
    """A fit bounds the mass only if it has all the coordinates that change for its partners. Otherwise it may claim
    mass that is not there, so its claims are cut to what chains find when they are carried to each knot."""
    values = chains.position[:, profile.coordinate]
    some = chains.take(np.argsort(np.abs(values - median(values)))[:_NUM_CARRIED])
    count = len(profile.knots)
    points, log_jacobian = profile.carry(np.tile(some.position, [count, 1]), np.repeat(profile.knots, some.num_chains))
    log_density, _ = yield points
    found = np.nan_to_num(log_density + log_jacobian, nan=-np.inf).reshape(count, -1) - some.log_density
    claimed = profile.log_densities - np.interp(median(values), profile.knots, profile.log_densities)
    most = np.quantile(np.maximum(found, claimed.min() - 1e3), 0.75, axis=1) + _SLACK
    return profile._replace(log_densities=profile.log_densities + np.minimum(most - claimed, 0))
