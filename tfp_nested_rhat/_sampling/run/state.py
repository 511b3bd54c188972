"""Everything about a run that changes. It is immutable, so an interrupted run is whole as of its last window."""

from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.fingerprint import Origin
from tfp_nested_rhat._sampling.initialize.modes import Survey
from tfp_nested_rhat._sampling.run.settings import Settings
from tfp_nested_rhat._sampling.transforms.reparameterization import Scales


class Finished(NamedTuple):
    """The last phase."""


class Findings(NamedTuple):
    """What the run has seen, and its draws may not show."""

    confirmed: bool = False
    """Whether warmup ended because its rule held, and not because it gave up."""
    unsettled: bool = False
    """Whether it gave up before the pilots had settled."""
    no_jumps: bool = False
    """Whether it gave up because too few jumps between regions were accepted."""
    thin_tails: bool = False
    """Whether the chains of a user's kernel were found to be short of a tail."""
    drifting: tuple[str, ...] = ()
    """The variables in which the ensemble was moving at the last look, worst first."""
    bad_gradient: tuple[str, ...] = ()
    """The variables whose gradient was not finite at a chain whose density was."""
    moved_superchains: tuple[int, ...] = ()
    """Those with pilots that jumped out of a place that never became a region."""
    mode_of: tuple[int, ...] = (0,)
    """For each region, the mode that it is part of."""
    found_by: tuple[tuple[int, ...], ...] = ()
    """For each mode, the superchains whose pilots reached it."""
    looked_at: int = 0
    """The step at which scales were last looked for."""
    num_looks: int = 0
    """One more than the maps, once that has been done since the pilots arrived under the last."""
    num_maps: int = 0
    has_scales: bool = False
    thin_necks: tuple[str, ...] = ()
    """The scales whose necks the draws were not shown to have filled."""


class Draws(NamedTuple):
    num_taken: int = 0
    moments: tuple[np.ndarray, ...] = ()
    """The arrays of `Moments`, for the monitored quantities as columns. Draws that are kept need none."""
    blocks: tuple[tuple[np.ndarray, ...], ...] = ()
    """Those that are kept. Each block is a flat `Draw` of `[draws, chains, ...]` arrays."""
    counts: tuple[int, ...] = ()
    """How many were in each region."""
    learned: tuple[np.ndarray, ...] = ()
    """The arrays of `Moments` for the coordinates, if they are not the model's."""


class Run(NamedTuple):
    settings: Settings
    layout: dict[str, str]
    """The dtype and shape of each array of a draw, and of the results of a user's kernel."""
    origin: Origin
    ensemble: Ensemble
    phase: Any
    """The state of one of the `phases`, or `Finished`."""
    budget_from: tuple[int, int, int] = (0, 0, 0)
    """The warmup steps, gradients in sequence and gradients in total from which the present budget counts."""
    num_windows: int = 0
    num_draw_steps: int = 0
    """The steps that were draws, kept or discarded."""
    survey: Survey | None = None
    findings: Findings = Findings()
    history: tuple[Check, ...] = ()
    draws: Draws = Draws()
    scales: Scales = ()
    """The map from the chains' coordinates to the model's. The `origin` is in the model's."""

    @property
    def chains(self) -> Chains:
        """In superchain order, with the pilots that have been set aside."""
        return self.survey.place(self.ensemble.chains).pilots if self.survey else self.ensemble.chains

    @property
    def num_warmup_steps(self) -> int:
        return self.ensemble.num_steps - self.num_draw_steps

    @property
    def steps_left(self) -> int:
        return self.budget_from[0] + self.settings.warmup_budget - self.num_warmup_steps

    @property
    def is_finished(self) -> bool:
        return isinstance(self.phase, Finished)

    def with_new_budget(self) -> "Run":
        spent = self.num_warmup_steps, self.ensemble.num_gradient_evals, self.ensemble.total_gradient_evals
        return self._replace(budget_from=spent)

    def noting(self, **findings: object) -> "Run":
        return self._replace(findings=self.findings._replace(**findings))  # type: ignore[arg-type]
