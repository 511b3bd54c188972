"""When a mode gets moves along tails: if its chains are far out, and a trial on copies shows that the moves help."""

from tfp_nested_rhat._sampling.adaptation.misfit import Misfit
from tfp_nested_rhat._sampling.adaptation.tails import brings_in, reaches_further
from tfp_nested_rhat._sampling.drivers.default import chains_by_mode, moved
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.warmup import parts

# Such a move redraws a chain's place. One that works has put chains in its tail after so many steps.
STEPS_TO_FILL = 6


def adopted(setup: Setup, run: Run, is_held_up: bool = False, is_expected: bool = False) -> Run:
    """Chains that are held up need only be brought in. Otherwise the moves must find mass that the chains lack.

    A tail `is_expected` if scouts have shown it.
    """
    if not (adaptation := parts.tail_adaptation(setup)) or run.findings.unsettled:
        return run
    tuning = list(run.ensemble.tuning)
    for i, chains in chains_by_mode(run.ensemble):
        misfit = Misfit.of(chains, mode := tuning[i].mode)
        if not (is_expected or mode.tails or misfit.is_heavy(mode)):
            continue
        new, random = mode._replace(tails=adaptation.fitted(mode, misfit), profiles=()), run.random(Stream.TRIALS, i)
        helps = brings_in if is_held_up else reaches_further
        if is_expected or mode.tails or helps(random, new, chains, misfit, setup.density):
            tuning[i] = tuning[i].setting(tails=new.tails)
    return run._replace(ensemble=run.ensemble._replace(tuning=tuple(tuning)))


def filled(setup: Setup, run: Run) -> Run:
    """After some steps of one mode's moves along tails and arms alone, which cost far less than those of HMC.

    By halfway they have brought any scouts in, unless the tail is heavy.
    """
    kernel, random = parts.tail_kernel(setup), run.random(Stream.FILLING)
    for step in range(1, STEPS_TO_FILL + 1):
        if not (mode := run.ensemble.modes[0]).has_long_moves:
            break
        run = run._replace(ensemble=moved(run.ensemble, kernel, random, setup.density))
        run = adopted(setup, run) if mode.tails else run
        run = unless_light(run) if 2 * step >= STEPS_TO_FILL else run
    return run


def unless_light(run: Run) -> Run:
    """For chains of one mode that have had time to settle. On their way they may only have seemed to be in a tail."""
    (tuning,), ensemble = run.ensemble.tuning, run.ensemble
    if not tuning.mode.tails or Misfit.of(ensemble.state, tuning.mode).is_heavy(tuning.mode):
        return run
    return run._replace(ensemble=ensemble._replace(tuning=(tuning.setting(tails=None),)))
