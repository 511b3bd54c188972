"""What an adaptation is, what it may look at, and the tuning of one mode."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.hmc import HmcInfo
from tfp_nested_rhat._sampling.kernels.modes import Mode

# Fewer chains cannot show the shape of a mode.
MIN_CHAINS = 16
# A sure rejection weighs as much as half of the chains, or this many. Less lets the step size outgrow narrow tails.
_MAX_WEIGHT = 256


def energy_acceptance(info: HmcInfo) -> np.ndarray:
    """The acceptance probability by the error in energy alone, which is all that a step size can change.

    It forgives rounding, which swamps that error far from the posterior.
    """
    log_ratio = 4 * np.abs(np.spacing(info.before.log_density)) - info.energy_error
    return np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0)


class AcceptanceStatistics(NamedTuple):
    """Sums over the chains of a mode at one step. Replicas can exchange them cheaply."""

    num_chains: float = 0
    num_at_boundary: float = 0
    num_counted: float = 0
    """Those whose acceptance says something of the step size."""
    inverse_acceptances: float = 0
    step_sizes: float = 0
    acceptances: float = 0

    @classmethod
    def of(cls, info: HmcInfo, label: int, num_replicas: int) -> "AcceptanceStatistics":
        own = info.label == label
        counted = energy_acceptance(info)[own & np.isfinite(info.before.log_density) & ~info.hit_boundary]
        inverses = 1 / np.maximum(counted, 1 / min(max(num_replicas * len(counted), MIN_CHAINS) / 2, _MAX_WEIGHT))
        counts = own.sum(), info.hit_boundary[own].sum(), len(counted)
        sums = inverses.sum(dtype=float), info.step_size[own].sum(dtype=float)
        return cls(*counts, *sums, counted.sum(dtype=float))

    @property
    def boundary_share(self) -> float:
        return self.num_at_boundary / self.num_chains


class Evidence(NamedTuple):
    """What the chains of one mode show after a step."""

    mode: Mode
    """Its present parameters."""
    num_modes: int
    acceptance: AcceptanceStatistics = AcceptanceStatistics()
    before: State | None = None
    after: State | None = None
    """Some of the chains, around their step of HMC. They are gathered only at some steps."""
    num_steps: int = 1
    """Since they last were."""


class Adaptation(Protocol):
    """Its options are its fields. Its state is a value that it is handed back, and that checkpoints hold by `name`."""

    name: ClassVar[str]
    """The field of `Mode` that it sets."""

    def init(self, mode: Mode) -> Any: ...

    def update(self, state: Any, evidence: Evidence) -> Any: ...

    def parameter(self, state: Any) -> Any: ...


class Tuning(NamedTuple):
    mode: Mode
    states: Mapping[str, Any] = {}
    """Of the adaptations that know more than their parameter. One that has none starts from the `mode`."""

    def adapted(self, adaptations: Sequence[Adaptation], evidence: Evidence) -> "Tuning":
        """Each sees what those before it have learned."""
        mode, states = self.mode, dict(self.states)
        for adaptation in adaptations:
            name = adaptation.name
            state = states[name] if name in states else adaptation.init(mode)
            state = adaptation.update(state, evidence._replace(mode=mode))
            mode = mode._replace(**{name: adaptation.parameter(state)})
            if state is not getattr(mode, name):
                states[name] = state
        return Tuning(mode, states)

    def setting(self, **parameters: Any) -> "Tuning":
        """Their adaptations start again from these."""
        states = {name: state for name, state in self.states.items() if name not in parameters}
        return Tuning(self.mode._replace(**parameters), states)
