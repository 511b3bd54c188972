"""The outcomes of a diagnosis."""

import enum

# Vehtari et al. (2021).
CLASSIC_THRESHOLD = 1.01
# Even independent draws have a squared R-hat near 1 + 1/N, so shorter chains meet that threshold only by luck.
CLASSIC_MIN_DRAWS = 50


class Status(enum.IntEnum):
    """The codes in `Diagnosis.status` and `Diagnosis.reason`. A larger one is more serious."""

    OK = 0
    ISOLATED = 5
    """Some long chains never meet the rest, which honest chains can do too. It is a warning, and fails no model."""
    UNTESTED = 8
    """A quantity that the model computes from its parameters is not finite in some draws. It fails no model."""
    CONSTANT = 10
    """The same in every draw. This alone does not fail a model."""
    UNCONFIRMED = 20
    """The sampler stopped before its checks had held for long enough."""
    THIN_NECK = 21
    """The chains are not shown to have filled the neck of a funnel."""
    FEW_STARTS = 22
    """A mode that matters was found by one start alone, so others were probably missed."""
    THIN_TAILS = 23
    """The sampler's chains have not filled a tail, or the tail has no end."""
    ROUNDED = 24
    """The log density is rounded so coarsely that every chain is biased alike."""
    UNCALIBRATED = 25
    """The sampler's `kernel` does not keep the model's distribution."""
    DRIFTING = 30
    """The superchains agree, but the sampler saw them all moving together."""
    SEPARATED = 35
    """The superchains agree, but their long chains form groups that never meet."""
    SPREAD = 40
    """The superchains differ in spread."""
    LOCATION = 50
    """The superchains differ in location."""
    TOO_SMALL = 60
    """There are too few chains and draws to tell."""
    STUCK = 70
    """Chains have not moved."""
    BAD_GRADIENT = 75
    """The sampler met a gradient that is not finite where the density is, which shuts every chain out alike."""
    NOT_FINITE = 80
    """A draw is NaN or infinite."""


def seen_by_the_sampler(names: set[str]) -> Status:
    """The worst of the named failures that a sampler sees, and that its exported draws may not show."""
    unseen = (
        *(Status.UNCONFIRMED, Status.FEW_STARTS, Status.THIN_TAILS, Status.ROUNDED, Status.UNCALIBRATED),
        *(Status.THIN_NECK, Status.DRIFTING, Status.STUCK, Status.BAD_GRADIENT),
    )
    return max((status for status in unseen if status.name in names), default=Status.OK)
