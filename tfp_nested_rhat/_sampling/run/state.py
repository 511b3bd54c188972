"""Everything about a run that changes. It is immutable, so an interrupted run is whole as of its last window."""

from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._sampling.autocorrelation import Reference
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.counter import NOTHING, Cost
from tfp_nested_rhat._sampling.density.fingerprint import Fingerprint
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble
from tfp_nested_rhat._sampling.initialize.modes import ModeSearch
from tfp_nested_rhat._sampling.run.settings import Settings
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.transforms.reparameterization import Reparameterization

# The stages. Checkpoints hold these words.
INITIALIZATION, ADAPTATION, EXPLORATION, BRANCHING = "initialization", "adaptation", "exploration", "branching"
BURN_IN, FROZEN, DRAWING, FINISHED = "burn-in", "frozen burn-in", "drawing", "finished"
OF_PILOTS = INITIALIZATION, ADAPTATION, EXPLORATION, BRANCHING
STAGES = *OF_PILOTS, BURN_IN, FROZEN, DRAWING, FINISHED


class Progress(NamedTuple):
    stage: str
    began_at: int
    state: Any = None
    """Of the stage's stopping rule, which makes one if it needs one."""


class Findings(NamedTuple):
    """What the run has seen, and its draws may not show."""

    confirmed: bool = False
    """Whether warmup ended because its rule held, and not because it gave up."""
    unsettled: bool = False
    """Whether it gave up before the pilots were through."""
    out_of_gradients: bool = False
    no_jumps: bool = False
    """Whether it gave up because too few jumps between modes were accepted."""
    is_served: bool = False
    """Whether the pilots' profiles had no mass beyond the kernel, and the chains have not drifted since."""
    endless: tuple[str, ...] = ()
    """The coordinates whose profiles have mass without end."""
    thin_tails: bool = False
    """Whether a release found the chains of a user's kernel short of a tail, which it did not name."""
    thin_necks: tuple[str, ...] = ()
    """The scales whose necks have mass where rounding ends them."""
    unfilled: tuple[str, ...] = ()
    """The coordinates whose draws a sweep changed, or whose profiles have mass that it did not reach."""
    drifting: tuple[str, ...] = ()
    """The variables in which the ensemble was moving at the last look, worst first."""
    bad_gradient: tuple[str, ...] = ()
    """The variables whose gradient was not finite at a chain whose density was."""


class Peaks(NamedTuple):
    """What the pilots found. Users know peaks as modes."""

    of_mode: tuple[int, ...] = (0,)
    found_by: tuple[tuple[int, ...], ...] = ()
    """For each peak, the superchains whose pilots reached it."""
    rescued: tuple[int, ...] = ()
    """The superchains with pilots that jumped out of a place that never became a mode."""


class ScaleSearch(NamedTuple):
    looked_at: int = 0
    """The step at which scales were last looked for."""
    num_learned: int = 0
    has_scales: bool = False
    suspects: tuple[int, ...] = ()
    """The coordinates that change the curvature along others, whether or not they have a layer."""


class Draws(NamedTuple):
    num_wanted: int = 0
    num_taken: int = 0
    moments: tuple[np.ndarray, ...] = ()
    """The arrays of `Moments`, for the monitored quantities as columns. Draws that are kept need none."""
    blocks: tuple[tuple[np.ndarray, ...], ...] = ()
    """Those that are kept. Each block is a flat `Draw` of `[draws, chains, ...]` arrays."""
    counts: tuple[int, ...] = ()
    """How many were in each mode."""
    learned: tuple[np.ndarray, ...] = ()
    """The arrays of `Moments` for the chains' own coordinates, since the kernel was frozen."""
    num_frozen: int = 0
    """The positions among those that came before the draws."""
    cost: Cost = NOTHING
    passed: bool = False
    """Their latest check."""


class Run(NamedTuple):
    settings: Settings
    layout: dict[str, str]
    """The dtype and shape of each array of a draw, and of the results of a user's kernel."""
    fingerprint: Fingerprint
    """It is in the model's coordinates, whatever the `reparameterization`."""
    ensemble: Ensemble
    progress: Progress
    reference: Reference | None = None
    reparameterization: Reparameterization = ()
    gradients: Cost = NOTHING
    budget_from_step: int = 0
    budget_from_gradients: Cost = NOTHING
    num_windows: int = 0
    num_frozen_steps: int = 0
    """How long the kernel runs frozen before the draws."""
    num_draw_steps: int = 0
    """The steps that were draws, kept or discarded."""
    num_failed_attempts: int = 0
    """The sets of draws that were discarded."""
    mode_search: ModeSearch | None = None
    scale_search: ScaleSearch = ScaleSearch()
    peaks: Peaks = Peaks()
    arrivals: np.ndarray | None = None
    """Where pilots were when they ended their climbs, in the model's coordinates. Some may have left a narrow place."""
    followed_at: int = 0
    """The step at which profiles were last learned."""
    findings: Findings = Findings()
    draws: Draws = Draws()
    history: tuple[Check, ...] = ()
    """A record for users. Nothing in the run depends on it."""

    @property
    def stage(self) -> str:
        return self.progress.stage

    @property
    def all_chains(self) -> Ensemble:
        """In superchain order, with the pilots that have been set aside."""
        return self.mode_search.all_pilots(self.ensemble) if self.mode_search else self.ensemble

    @property
    def state(self) -> State:
        return self.all_chains.state

    @property
    def num_warmup_steps(self) -> int:
        return self.ensemble.num_steps - self.num_draw_steps

    @property
    def is_finished(self) -> bool:
        return self.stage == FINISHED

    def random(self, stream: Stream, index: int = 0) -> np.random.Generator:
        """For a use that comes at most once in a window."""
        return stream.generator(self.ensemble.seed, self.num_windows, index)

    def at(self, stage: str, reference: Reference | None = None) -> "Run":
        """At the start of that stage."""
        return self._replace(progress=Progress(stage, self.ensemble.num_steps), reference=reference)

    def noting(self, **findings: Any) -> "Run":
        return self._replace(findings=self.findings._replace(**findings))
