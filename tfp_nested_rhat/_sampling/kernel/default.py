"""The default kernel: HMC whose metric, step size and trajectory length are learned from the ensemble."""

import numpy as np

from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.ensemble import Chains, Ensemble
from tfp_nested_rhat._sampling.kernel import tuning as rules
from tfp_nested_rhat._sampling.kernel.metric import diagonal_metric
from tfp_nested_rhat._sampling.kernel.transition import Step, Transition
from tfp_nested_rhat._sampling.kernel.tuning import Tuning
from tfp_nested_rhat._tensorflow.replicas import Replicas


class DefaultKernel:
    is_calibrated = uses_gradient = True

    def __init__(self, target: Target, replicas: Replicas) -> None:
        target.require_gradient()
        self.transition, self._target = Transition(target, replicas), target

    def start(self, chains: Chains, seed: np.ndarray) -> Ensemble:
        return Ensemble(chains, Tuning(diagonal_metric(np.ones(self._target.size)), 0.5, np.pi / 2), seed)

    def advance(self, ensemble: Ensemble, num_steps: int, adapt: bool) -> Ensemble:
        for _ in range(num_steps):
            tuning = ensemble.tuning
            # Early trajectories are short, because the tuning that calls for long ones may still be wrong.
            most = min(4 + ensemble.num_steps, rules.MAX_LEAPFROG_STEPS)
            size, count = rules.trajectory(tuning.length, tuning.step_size, ensemble.num_steps, most)
            ensemble, step = self.transition(
                ensemble, tuning.metric, np.full(len(ensemble.chains.position), size), count
            )
            if adapt:
                ensemble = ensemble._replace(tuning=_retune(tuning, step, ensemble.num_steps))
        return ensemble

    def axes(self, ensemble: Ensemble) -> np.ndarray:
        return ensemble.tuning.metric.axes()

    def relative_step_size(self, ensemble: Ensemble) -> float:
        return ensemble.tuning.step_size

    def gradient(self, ensemble: Ensemble) -> tuple[Ensemble, np.ndarray]:
        return ensemble, ensemble.chains.gradient

    def layout(self) -> dict[str, str]:
        return {}


def _retune(tuning: Tuning, step: Step, num_steps: int) -> Tuning:
    metric, reach = rules.next_metric(tuning.metric, step), rules.next_reach(tuning.reach, step)
    age = 0 if tuning.branched_at is None else num_steps - tuning.branched_at
    return tuning._replace(
        metric=metric,
        step_size=rules.next_step_size(tuning.step_size, step, age),
        length=rules.next_length(tuning.length, reach * rules.quarter_turn(metric, step.after.position)),
        reach=reach,
    )
