"""What to do when the pilots split into groups: sample each group's region by itself, and weigh it.

A region is dropped only if an upper bound on its mass is negligible beside a lower bound on another's.
"""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.density.meter import Meter
from tfp_nested_rhat._sampling.ensemble import Chains, Ensemble
from tfp_nested_rhat._sampling.kernel.metric import Metric
from tfp_nested_rhat._sampling.kernel.tuning import Tuning, median
from tfp_nested_rhat._sampling.warmup import approach

# A tenth of the 1% that must never be dropped, which leaves room for the noise in the bounds.
_LOG_NEGLIGIBLE = math.log(1e-3)
# For chains that have not settled: the allowance in the log mass, and for how many windows their rise is extended.
_MARGIN, _WINDOWS_AHEAD = 8.0, 4
_MIN_CHAINS_TO_WEIGH = 6
_WAITING, _DISMISSED = -1, -2


class Region(NamedTuple):
    chains: Chains
    tuning: Tuning
    settled: bool
    """Whether its chains forgot where they came in, and so are draws of it."""
    least_log_mass: float
    most_log_mass: float

    def holds(self, others: Chains) -> np.ndarray:
        """Which chains could pass for this region's own."""
        own = self.chains
        z, theirs = (self.tuning.metric.whiten(x.position - own.position[0]) for x in (own, others))
        z, theirs = (np.square((x - z.mean(axis=0)) / z.std(axis=0)) for x in (z, theirs))
        near = (theirs.sum(axis=1) < 1.5 * z.sum(axis=1).max()) & (theirs.max(axis=1) < 2 * z.max())
        return near & (others.log_prob > np.nanmin(own.log_prob) - 3) & (others.log_prob < np.nanmax(own.log_prob) + 3)


class Survey(NamedTuple):
    pilots: Chains
    """Each where it, or a copy of it, was left."""
    region_of: np.ndarray
    """For each pilot, the index of its region."""
    copy_of: np.ndarray
    """For each chain that is now running, the pilot that it stands for."""
    regions: tuple[Region, ...] = ()

    @classmethod
    def begin(cls, pilots: Chains) -> "Survey":
        return cls(pilots, np.full(len(pilots.position), _WAITING), np.arange(len(pilots.position)))

    def place(self, chains: Chains, chosen: np.ndarray, region: int = _WAITING) -> "Survey":
        """Leaves the pilots of the `chosen` chains, unless they have a region, where those chains are."""
        chosen = chosen & ~self.is_done()
        region_of = self.region_of.copy()
        region_of[self.copy_of[chosen]] = region
        return self._replace(pilots=self.pilots.put(self.copy_of[chosen], chains.take(chosen)), region_of=region_of)

    def leave(self, chains: Chains, region: int = _WAITING) -> "Survey":
        return self.place(chains, np.ones(len(self.copy_of), bool), region)

    def set_aside(self, chains: Chains, aside: np.ndarray) -> tuple["Survey", np.ndarray]:
        """Also returns the index that fills their places with copies of the other chains."""
        index = np.arange(len(aside))
        index[aside] = np.resize(np.flatnonzero(~aside), aside.sum())
        return self.place(chains, aside)._replace(copy_of=self.copy_of[index]), index

    def add(self, region: Region) -> "Survey":
        return self.leave(region.chains, len(self.regions))._replace(regions=(*self.regions, region))

    def come_home(self, chains: Chains) -> "Survey":
        """Notes the pilots whose copies have reached a known region."""
        survey = self
        for index, region in enumerate(self.regions):
            if region.settled:
                survey = survey.place(chains, region.holds(chains), index)
        return survey

    def dismiss(self, chains: Chains, before: Chains, metric: Metric, superchain: np.ndarray) -> "Survey":
        """Notes the pilots whose copies have all but stopped, where the mass is negligible by a wide margin."""
        dismissed, usual = np.zeros(len(superchain), bool), approach.noise(chains.position.shape[1])
        for group in (superchain == k for k in np.unique(superchain)):
            group &= chains.log_prob >= np.fmax.reduce(chains.log_prob[group]) - 6 * usual
            if group.sum() >= _MIN_CHAINS_TO_WEIGH:
                gain = np.mean(chains.log_prob[group] - before.log_prob[group])
                log_mass = _rough_log_mass(chains.take(group), metric) + _WINDOWS_AHEAD * max(gain, 0)
                dismissed[group] = self.is_negligible(log_mass)
        return self.place(chains, dismissed, _DISMISSED)

    def is_done(self) -> np.ndarray:
        """Which running chains stand for pilots that wait no longer."""
        return self.region_of[self.copy_of] != _WAITING

    def send_out(self) -> "Survey | None":
        """Copies of the pilots that are still waiting run next, if there are any."""
        waiting = np.flatnonzero(self.region_of == _WAITING)
        return self._replace(copy_of=np.resize(waiting, len(self.region_of))) if waiting.size else None

    def is_negligible(self, log_mass: float) -> bool:
        return any(log_mass < region.least_log_mass + _LOG_NEGLIGIBLE for region in self.regions)

    def conclude(self) -> tuple[Chains, Tuning, np.ndarray, bool]:
        """The pilots to go on with, their tuning, which of them were moved, and whether several modes matter."""
        main = max(self.regions, key=lambda region: region.least_log_mass)
        negligible = [
            i
            for i, region in enumerate(self.regions)
            if region is not main and self.is_negligible(region.most_log_mass)
        ]
        dropped = np.isin(self.region_of, [*negligible, _DISMISSED])
        num_modes = sum(region.settled for i, region in enumerate(self.regions) if i not in negligible)
        return self.pilots.put(dropped, main.chains.take(dropped)), main.tuning, dropped, num_modes > 1


def weigh(evaluate: Meter, ensemble: Ensemble, settled: bool) -> Region:
    """Bounds the log mass of the region that the chains are in."""
    chains, metric = ensemble.chains, ensemble.tuning.metric
    (n, size), centre = chains.position.shape, chains.position.mean(axis=0, dtype=float)
    stddev = metric.whiten(chains.position - centre).std(axis=0) + 1e-12
    log_volume = metric.log_det() + size / 2 * math.log(2 * math.pi)

    # No distribution has more entropy than a Gaussian as wide as it is.
    most = np.nanmean(chains.log_prob, dtype=float) + log_volume + np.log(stddev).sum() + size / 2
    if not settled:
        most = np.maximum(most + _MARGIN, _rough_log_mass(chains, metric))

    # An estimate by importance sampling is seldom many times too large.
    noise = ensemble.random(2).standard_normal((n, size))
    log_prob, _ = evaluate(centre + metric.colour(stddev * noise))
    weights = np.where(np.isfinite(log_prob), log_prob + np.sum(noise**2, axis=1) / 2, -np.inf)
    least = np.logaddexp.reduce(weights) - math.log(n) + log_volume + np.log(stddev).sum()
    return Region(chains, ensemble.tuning, settled, float(least), float(most))


def _rough_log_mass(chains: Chains, metric: Metric) -> float:
    """Of a Gaussian as wide as the spread of these chains or of their gradients suggests, with a margin."""
    size = chains.position.shape[1]
    variance = metric.whiten(chains.position - chains.position[0]).var(axis=0, ddof=1)
    precision = metric.whiten_gradient(chains.gradient).var(axis=0, ddof=1)
    log_width = np.fmax(size * np.log(variance.mean()), -np.log(precision + 1e-12).sum()) / 2
    return chains.log_prob.mean() + metric.log_det() + log_width + size / 2 * math.log(2 * math.pi * math.e) + _MARGIN


def cut_off(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The smaller of two groups of chains with a gap between them that none has crossed, if there is such a gap.

    Args:
      low: `[chains, columns]`: the least standardized value that each chain has had.
      high: The greatest.
    """
    # A chain at a NaN is stuck, and no sign of a mode.
    healthy = np.isfinite(low).all(axis=1)
    if not healthy.all():
        apart = np.zeros(len(low), bool)
        apart[healthy] = healthy.sum() > 1 and cut_off(low[healthy], high[healthy])
        return apart
    order = np.argsort(low, axis=0)
    lows, highs = np.take_along_axis(low, order, 0), np.fmax.accumulate(np.take_along_axis(high, order, 0), axis=0)
    covered = median(high - low)
    larger_side = np.where(np.arange(1, len(low))[:, None] > len(low) / 2, highs[:-1] - lows[0], highs[-1] - lows[1:])
    # Slow chains leave gaps too, so a typical chain must have covered much of the larger group's ground.
    gaps = np.nan_to_num((lows[1:] - highs[:-1]) / covered * (covered > larger_side / 4), posinf=0)
    place, column = np.unravel_index(gaps.argmax(), gaps.shape)
    above = (low[:, column] > highs[place, column]) & (gaps[place, column] > 0.5)
    return above if above.mean() <= 0.5 else low[:, column] <= highs[place, column]
