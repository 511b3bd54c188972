"""Everything about a run that changes. It is immutable, so an interrupted run is whole as of its last window."""

import enum
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._diagnosis import Diagnosis
from tfp_nested_rhat._sampling.ensemble import Shards, Summary
from tfp_nested_rhat._sampling.origin import Origin
from tfp_nested_rhat._sampling.settings import Settings
from tfp_nested_rhat._sampling.stopping import Check
from tfp_nested_rhat._sampling.window import Draw


class Stage(enum.IntEnum):
    ADAPTING = 0
    SETTLING = 1
    """One window with the kernel frozen, which sets the draws apart from the check that ended warmup."""
    DRAWING = 2
    DONE = 3


class Anchor(NamedTuple):
    """The moment since which the checks have passed."""

    check_index: int
    snapshot: tf.Tensor


class Run(NamedTuple):
    settings: Settings
    seed: np.ndarray
    origin: Origin
    shards: Shards
    summary: Summary
    warmup_limit: int
    """The most warmup steps to take."""
    stage: Stage = Stage.ADAPTING
    num_windows: int = 0
    num_steps: int = 0
    num_warmup_steps: int = 0
    """The steps that were not draws, kept or discarded."""
    frozen_at: int = 0
    anchor: Anchor | None = None
    confirmed: bool = False
    """Whether warmup ended because its checks held, and not because it ran out of steps."""
    drifting: tuple[str, ...] = ()
    """The variables whose drift last held warmup back, worst first."""
    history: tuple[Check, ...] = ()
    num_draws: int = 0
    draws_wanted: int = 0
    draws: tuple[tuple[Draw, ...], ...] = ()
    """Blocks of kept draws, each with an entry for each shard, and a leading draw axis."""
    diagnosis: Diagnosis | None = None
    """Of the draws, if they have been checked, with all quantities in one vector."""

    @property
    def num_gradient_evals(self) -> int:
        """Of the busiest chain. Five are spent on checks, besides the origin's."""
        count = int(np.max(self.summary.gradient_evals))
        return count + 5 + self.origin.num_gradient_evals if count else 0
