"""Everything about a run that changes. It is immutable, so an interrupted run is whole as of its last window."""

from typing import NamedTuple, TypeAlias

import numpy as np

from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._sampling.density.origin import Origin
from tfp_nested_rhat._sampling.ensemble import Chains, Ensemble
from tfp_nested_rhat._sampling.settings import Settings
from tfp_nested_rhat._sampling.warmup.approach import Approaching
from tfp_nested_rhat._sampling.warmup.forgetting import Anchor
from tfp_nested_rhat._sampling.warmup.modes import Survey


class Settling(NamedTuple):
    """The pilots share one tuning, and run until they have forgotten an anchor."""

    began_at: int
    anchor: Anchor
    low: np.ndarray
    high: np.ndarray
    """The range of each chain's standardized values since the anchor."""


class Mixing(NamedTuple):
    """All chains run until they have forgotten an anchor."""

    anchor: Anchor
    step_size: float = 0.0
    """The default kernel's, at the anchor."""


class Holding(NamedTuple):
    """The kernel is frozen, which sets the draws apart from the check that ended its tuning."""

    num_steps: int
    anchor: Anchor | None = None
    """For a warmup of fixed length, which is judged against its midpoint once the draws are made."""


class Drawing(NamedTuple):
    num_wanted: int
    anchor: Anchor | None = None


class Finished(NamedTuple):
    pass


Phase: TypeAlias = Approaching | Settling | Mixing | Holding | Drawing | Finished


class Findings(NamedTuple):
    """What the run has seen, and its draws may not show."""

    confirmed: bool = False
    """Whether warmup ended because its rule held, and not because it gave up."""
    unsettled: bool = False
    """Whether it gave up before the pilots had settled."""
    several_modes: bool = False
    drifting: tuple[str, ...] = ()
    """The variables in which the ensemble was moving at the last look, worst first."""
    bad_gradient: tuple[str, ...] = ()
    """The variables whose gradient was not finite at a chain whose density was."""
    moved_superchains: tuple[int, ...] = ()
    """Those with chains that were moved out of a mode of negligible mass."""


class Draws(NamedTuple):
    num_taken: int = 0
    moments: tuple[np.ndarray, ...] = ()
    """The arrays of `Moments`, for the monitored quantities as columns."""
    blocks: tuple[tuple[np.ndarray, ...], ...] = ()
    """Those that are kept. Each block is a flat `Draw` of `[draws, chains, ...]` arrays."""


class Run(NamedTuple):
    settings: Settings
    layout: dict[str, str]
    """The dtype and shape of each array of a draw, and of the results of a user's kernel."""
    origin: Origin
    ensemble: Ensemble
    phase: Phase
    budget_from: tuple[int, int, int] = (0, 0, 0)
    """The warmup steps, gradients in sequence and gradients in total from which the present budget counts."""
    num_windows: int = 0
    num_draw_steps: int = 0
    """The steps that were draws, kept or discarded."""
    survey: Survey | None = None
    findings: Findings = Findings()
    history: tuple[Check, ...] = ()
    draws: Draws = Draws()

    @property
    def chains(self) -> Chains:
        """In superchain order, with the pilots that have been set aside."""
        return self.survey.leave(self.ensemble.chains).pilots if self.survey else self.ensemble.chains

    @property
    def num_warmup_steps(self) -> int:
        return self.ensemble.num_steps - self.num_draw_steps

    @property
    def steps_left(self) -> int:
        return self.budget_from[0] + self.settings.warmup_budget - self.num_warmup_steps

    @property
    def is_finished(self) -> bool:
        return isinstance(self.phase, Finished)

    def noting(self, **findings: object) -> "Run":
        return self._replace(findings=self.findings._replace(**findings))  # type: ignore[arg-type]
