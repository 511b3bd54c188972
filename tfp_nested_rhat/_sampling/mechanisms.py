"""What a benchmark can leave out, as in `Sampler(model, _without=["scouts"])`. Such a run may pass wrongly."""

import enum
from collections.abc import Iterable
from typing import TypeAlias


class Mechanism(enum.Enum):
    """Each value says what it does."""

    # Initialization.
    START_RETRIES = "Draws from the prior again for starts that the data rule out."
    START_SHRINKING = "Halves a default start until its density is reasonable."
    PILOTS = "Leaves the early stages to a few chains."
    GREEDY_ACCEPTANCE = "Accepts a large rise in the log density, whatever the error in energy."
    STEP_SIZE_RELIEF = "Raises a chain's step size at once when its gradient falls."
    REPLACING_LAGGARDS = "Puts a chain that is hopelessly far behind where the best of its superchain is."
    SETTING_STRAYS_ASIDE = "Gives pilots that have not arrived a later turn."
    SPLITTING = "Tunes a group of pilots that never meets the rest as another mode."
    HOMECOMING = "Ends the turn of pilots that have reached a known mode."
    FEW_TURNS = "Once several turns have found nothing, follows only one pilot of each start to its end."
    RESCUE = "Offers pilots that have stalled, or are in a place without mass, a jump to the heaviest mode."
    PEAKS = "Climbs straight uphill from each start, and sends pilots to any new peak."
    PROFILE_PEAKS = "Sends pilots to where a profile has its mass, if their mode has little of it."
    SCOUTS = "Sends chains in from outside, to look for heavy tails."
    # Reparameterization.
    REPARAMETERIZATION = "Looks for scales, to learn coordinates without their funnels."
    LAYER_TRIALS = "Keeps a layer only if it measurably lessens the influence of its scale."
    RELEARNING = "Learns those coordinates again, from pilots that have moved in them."
    LOCAL_SCALES = "Makes one layer for many scales that have one effect each."
    NORMALIZED_SCALES = "Adds a layer that makes the scales themselves nearer to normal."
    # Kernels.
    SHORT_FIRST_TRAJECTORIES = "Bounds the leapfrog steps by the age of the run."
    JITTER = "Varies the length of the shared trajectories."
    JUMPS = "Moves chains between modes."
    PROFILE_MOVES = "Redraws a coordinate from its profile, and carries the others along."
    RAYS = "Redraws a chain's distance from the centre, within a subspace."
    LINES = "Redraws a chain's place along one line."
    SHUNNING_NOISE = "Takes back a step that ends where the log density is lost to rounding."
    # Adaptations.
    STEP_SIZE = "Tunes the step size that the chains share."
    METRIC = "Fits the metric to secants."
    CENTRE = "Estimates the centre of each mode."
    TRAJECTORY_LENGTH = "Fits the length of trajectories to the widest direction."
    BOUNDARIES = "Shortens trajectories and narrows the metric at a boundary of the support."
    # Stopping rules.
    HIDDEN_AXES = "Measures autocorrelation along the metric's axes and toward far chains too."
    STAYERS = "Waits until the furthest chains have left their places."
    HOPELESS_JUMPS = "Gives up early if too few jumps are accepted."
    RUNAWAY = "Gives up if the chains spread without bound."
    FROZEN_BURN_IN = "Runs the frozen kernel for a while before the draws, unless the length is fixed."
    RETRY = "Goes back to burn-in if the draws fail, a few times."
    # Checks of the draws.
    FROZEN_CHECK = "Also diagnoses the chains' own coordinates, over all the steps of the frozen kernel."
    SWEEP = "Says no if profile moves change the draws, or a profile has mass that they lack."
    ROUNDING_CHECK = "Says no if the rounding of the log density biases the draws."
    FEW_STARTS_CHECK = "Says no if only one start found a mode that matters."


Mechanisms: TypeAlias = frozenset[Mechanism]
"""Those in use."""

ALL: Mechanisms = frozenset(Mechanism)


def all_but(names: Iterable[str]) -> Mechanisms:
    known = {mechanism.name.lower(): mechanism for mechanism in Mechanism}
    names = [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"`_without` names {unknown}, which are no mechanisms. Choose among {', '.join(known)}.")
    return ALL - {known[name] for name in names}
