"""The last stage of warmup. Nothing is tuned, so that the draws come from a kernel that is not fitted to them."""

import math

import numpy as np

from tfp_nested_rhat._base.floats import working_dtype
from tfp_nested_rhat._sampling.density.observer import column_slices
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.warmup.stage import Outcome
from tfp_nested_rhat._sampling.warmup.stopping import Steps
from tfp_nested_rhat._statistic.moments import Moments, add_draw

# Positions that are closer together than this share of the stage add little to their mean.
_WINDOW_SHARE = 1 / 8


class Frozen(Steps):
    """In several windows, since the verdict also looks at where the chains were after each."""

    def window(self, run: Run) -> int:
        return min(super().window(run), math.ceil(self.count * _WINDOW_SHARE))


def freeze(setup: Setup, outcome: Outcome) -> Outcome:
    """When burn-in is over. If its last window was one step, what that taught is dropped, and it is a frozen one."""
    run, earlier = outcome.run, outcome.earlier
    if not (outcome.is_over and run.num_frozen_steps):
        return outcome
    if earlier and earlier.tuning and run.ensemble.num_steps == earlier.num_steps + 1:
        pairs = zip(earlier.tuning, run.ensemble.modes, strict=True)
        # Moves along tails that have been found needless stay dropped.
        tuning = tuple(x.setting(tails=None) if x.mode.tails and not now.tails else x for x, now in pairs)
        ensemble = run.ensemble._replace(tuning=tuning)
        run = run._replace(ensemble=ensemble, num_frozen_steps=run.num_frozen_steps - 1)
    return note_positions(setup, outcome._replace(run=run))


def note_positions(setup: Setup, outcome: Outcome) -> Outcome:
    """An effect of the starts that lasts stands out more in their mean than in one draw."""
    run, draws = outcome.run, outcome.run.draws
    if outcome.earlier and outcome.earlier.num_steps == run.ensemble.num_steps:
        return outcome
    learned = add_moments(tuple(map(np.copy, draws.learned)), draws.num_frozen, run.ensemble.state.position)
    return outcome._replace(run=run._replace(draws=draws._replace(learned=learned, num_frozen=draws.num_frozen + 1)))


def add_moments(moments: tuple[np.ndarray, ...], count: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """To the arrays of the `moments` of `count` draws, in place."""
    if not count:
        # Zeros take no memory until they are written to.
        return values.astype(dtype := working_dtype(values)), *(np.zeros(values.shape, dtype) for _ in range(2))
    for cut in column_slices(values):
        added = add_draw(Moments(count, *(x[:, cut] for x in moments)), values[:, cut])
        for whole, part in zip(moments, added[1:], strict=True):
            whole[:, cut] = part
    return moments
