"""The default kernel: its moves on each replica, and its tuning from all of them."""

import math

import numpy as np

from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling.adaptation import step_size as rules
from tfp_nested_rhat._sampling.adaptation.step_size import Tally, Tuning
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.counter import Meter
from tfp_nested_rhat._sampling.density.density import Step, Transition, TransitionMeter
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.kernels import default as moves
from tfp_nested_rhat._sampling.kernels import modes as regions
from tfp_nested_rhat._sampling.kernels import tails
from tfp_nested_rhat._sampling.kernels.modes import Regions
from tfp_nested_rhat._sampling.robust import MOST_CHAINS, spread
from tfp_nested_rhat._sampling.transforms.metric import diagonal_metric
from tfp_nested_rhat._sampling.transforms.reparameterization import Scales


class DefaultKernel:
    is_calibrated = uses_gradient = True

    def __init__(self, target: Target, replicas: Replicas, scales: Scales = ()) -> None:
        target.require_gradient()
        self.transition, self._replicas = Transition(target, replicas, scales), replicas

    def meter(self, is_shared: bool = True) -> Meter:
        """All workers must use one that `is_shared` in step."""
        return TransitionMeter(self.transition if is_shared else self.transition.on(self._replicas.local_ids[0]))

    def start(self, chains: Chains, seed: np.ndarray) -> Ensemble:
        """The spread of the starts is all that is known of the model's units."""
        metric = diagonal_metric(spread(chains.position))
        return Ensemble(chains, (Tuning(metric, np.zeros(chains.position.shape[1]), 0.5, np.pi / 2),), seed)

    def advance(self, ensemble: Ensemble, num_steps: int, adapt: bool) -> Ensemble:
        """Each replica keeps its own chains until the end. Meanwhile, they exchange only the sums of a `Tally`.

        Pilots learn the shape of their region at every step. Once all chains run, one look at the end is enough.
        """
        replicas, tuning, size = self._replicas, ensemble.tuning, len(ensemble.chains.log_prob) // self._replicas.count
        unspent = Ensemble(ensemble.chains, tuning, ensemble.seed, ensemble.num_steps)
        shares = {i: unspent.take(slice(i * size, (i + 1) * size)) for i in replicas.local_ids}

        def step(replica: int) -> dict[int, Step]:
            share = shares[replica]._replace(tuning=tuning)
            transition = self.transition.on(replica, stay=moves.is_plain(share))
            shares[replica], steps = moves.step(transition, share, share.random(0, replica))
            return steps

        for count in range(1, num_steps + 1):
            steps = replicas.each(step, self.transition.target.engine)
            if adapt:
                span = 1 if tuning[0].branched_at is None else num_steps * (count == num_steps)
                tuning = self._retune(tuning, steps, ensemble.num_steps + count, span)
        *chains, spent = replicas.gather([[*share.chains, np.array([share[-3:]])] for share in shares.values()])
        return ensemble._replace(
            chains=Chains(*chains),
            tuning=tuning,
            num_steps=ensemble.num_steps + num_steps,
            num_divergences=ensemble.num_divergences + int(spent[:, 2].sum()),
        ).charged(spent[:, 0].max(), spent[:, 1].sum())

    def _retune(self, tuning: Regions, steps: list[dict[int, Step]], num_steps: int, span: int) -> Regions:
        """With the `steps` of each local replica. Unless `span` is 0, shapes are learned too, for that many steps."""
        replicas, retuned, nothing = self._replicas, list(tuning), (0.0,) * len(Tally._fields)
        own = [[Tally.of(x[i], replicas.count) if i in x else nothing for i in range(len(tuning))] for x in steps]
        (sums,) = replicas.gather([[np.array([x], float)] for x in own])
        for i, (region, tally) in enumerate(zip(tuning, map(Tally._make, sums.sum(axis=0).tolist()), strict=True)):
            if not tally.num_chains:
                continue
            age = 0 if region.branched_at is None else num_steps - region.branched_at
            retuned[i] = region = region._replace(step_size=rules.next_step_size(region.step_size, tally, age))
            if len(tuning) > 1 and tally.num_chains < rules.MIN_CHAINS:
                continue
            retuned[i] = region = region._replace(reach=rules.next_reach(region.reach, tally))
            if span:
                before, after = self._some_chains(steps, i)
                region = _reshaped(region, before, after, tally, span)
                retuned[i] = regions.measured(region, after) if len(tuning) > 1 else region
        return tuple(retuned)

    def _some_chains(self, steps: list[dict[int, Step]], region: int) -> tuple[Chains, Chains]:
        """Enough of those of a `region` to learn from, before and after their step."""
        room, lists = math.ceil(MOST_CHAINS / self._replicas.count), []
        for own in steps:
            step = own.get(region) or next(iter(own.values()))
            count = len(step.hit_wall)
            rows = slice(0, count * (region in own), math.ceil(count / room))
            lists.append([x[rows] for chains in (step.before, step.after) for x in chains[:3]])
        found = self._replicas.gather(lists, room)
        return Chains.at(*found[:3]), Chains.at(*found[3:])

    def with_tails(self, ensemble: Ensemble, expected: bool = False) -> Ensemble:
        """Learns the tails that the chains are in. Once a region has shown any, it keeps them."""
        tuning = list(ensemble.tuning)
        for i, own in regions.members(ensemble.tuning, regions.likeliest(ensemble.tuning, ensemble.chains.position)):
            if len(own) >= rules.MIN_CHAINS:
                old = tuning[i]
                found = tails.find(ensemble.chains.take(own), old.metric, old.centre, expected)
                tuning[i] = old._replace(tails=found or old.tails)
        return ensemble._replace(tuning=tuple(tuning))

    def relative_step_size(self, ensemble: Ensemble) -> float:
        return min(region.step_size for region in ensemble.tuning)

    def gradient(self, ensemble: Ensemble) -> tuple[Ensemble, np.ndarray]:
        return ensemble, ensemble.chains.gradient

    def layout(self) -> dict[str, str]:
        return {}


def _reshaped(region: Tuning, before: Chains, after: Chains, tally: Tally, num_steps: int) -> Tuning:
    metric = rules.next_metric(region.metric, before, after, tally)
    length = rules.next_length(region.length, region.reach * rules.quarter_turn(metric, after.position), num_steps)
    return region._replace(metric=metric, centre=rules.next_centre(region.centre, metric, after), length=length)
