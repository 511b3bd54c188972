"""The kernels and adaptations of the stages, without the mechanisms that a benchmark has left out."""

import dataclasses
import math
from typing import Any, TypeVar

from tfp_nested_rhat._sampling.adaptation.centre import CentreAdaptation, LogDensityAdaptation
from tfp_nested_rhat._sampling.adaptation.metric import MetricAdaptation
from tfp_nested_rhat._sampling.adaptation.per_chain import PerChainAdaptation
from tfp_nested_rhat._sampling.adaptation.step_size import StepSizeAdaptation
from tfp_nested_rhat._sampling.adaptation.tails import TailAdaptation
from tfp_nested_rhat._sampling.adaptation.trajectory_length import TrajectoryLengthAdaptation
from tfp_nested_rhat._sampling.adaptation.tuning import Adaptation
from tfp_nested_rhat._sampling.drivers.default import DefaultDriver
from tfp_nested_rhat._sampling.drivers.ensemble import Driver
from tfp_nested_rhat._sampling.kernels.default import InTurn, WithinModes
from tfp_nested_rhat._sampling.kernels.hmc import MAX_LEAPFROG_STEPS
from tfp_nested_rhat._sampling.kernels.jumps import Jumps
from tfp_nested_rhat._sampling.kernels.metropolis import Kernel
from tfp_nested_rhat._sampling.kernels.rounding import ShunningNoise
from tfp_nested_rhat._sampling.kernels.tails import AlongTails
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run.setup import Setup

_Part = TypeVar("_Part")


def pilot_kernel(setup: Setup) -> Driver:
    """Jumps wait for all the chains, so that a small mode is not emptied by chance before it can be weighed."""
    return DefaultDriver(_kernel(setup, AlongTails()), gathers_every_step=True)


def whole_kernel(setup: Setup) -> Driver:
    """It makes the draws too."""
    jumps = [Jumps()] if setup.uses(Mechanism.JUMPS) else []
    return setup.user_kernel or DefaultDriver(_kernel(setup, *jumps, AlongTails()))


def tail_kernel(setup: Setup) -> Kernel:
    return _guarded(setup, AlongTails())


def per_chain_adaptation(setup: Setup) -> PerChainAdaptation:
    adaptation = _optional(setup, Mechanism.METRIC, PerChainAdaptation(), fits_metric=False)
    return _optional(setup, Mechanism.STEP_SIZE_RELIEF, adaptation, relief=math.inf)


def shared_adaptations(setup: Setup) -> list[Adaptation]:
    """Each is measured in the metric, which therefore comes early."""
    length = _optional(setup, Mechanism.BOUNDARIES, TrajectoryLengthAdaptation(), max_boundary_share=1)
    adaptations: dict[Mechanism, Adaptation] = {
        Mechanism.STEP_SIZE: StepSizeAdaptation(),
        Mechanism.METRIC: _optional(setup, Mechanism.BOUNDARIES, MetricAdaptation(), boundary_share=math.inf),
        Mechanism.CENTRE: CentreAdaptation(),
        Mechanism.TRAJECTORY_LENGTH: length,
    }
    return [*(x for mechanism, x in adaptations.items() if setup.uses(mechanism)), LogDensityAdaptation()]


def tail_adaptation(setup: Setup) -> TailAdaptation | None:
    has_rays, has_lines = setup.uses(Mechanism.RAYS), setup.uses(Mechanism.LINES)
    return TailAdaptation(has_rays, has_lines) if has_rays or has_lines else None


def _kernel(setup: Setup, *moves: Kernel) -> Kernel:
    hmc = _optional(setup, Mechanism.JITTER, WithinModes(), jitter=0)
    hmc = _optional(setup, Mechanism.SHORT_FIRST_TRAJECTORIES, hmc, first_leapfrog_steps=MAX_LEAPFROG_STEPS)
    return _guarded(setup, InTurn(hmc, moves))


def _guarded(setup: Setup, kernel: Kernel) -> Kernel:
    return ShunningNoise(kernel) if setup.uses(Mechanism.SHUNNING_NOISE) else kernel


def _optional(setup: Setup, mechanism: Mechanism, part: _Part, **off: Any) -> _Part:
    """The `part` as it is, or with the options that switch the `mechanism` off."""
    return part if setup.uses(mechanism) else dataclasses.replace(part, **off)  # type: ignore[type-var]
