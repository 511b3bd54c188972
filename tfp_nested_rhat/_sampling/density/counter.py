"""Counting gradients, and refusing those that the budget does not cover."""

import math
from typing import NamedTuple


class Cost(NamedTuple):
    """A number of gradients."""

    in_sequence: int = 0
    """One after another, if all the chains take theirs at once."""
    in_total: int = 0

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.in_sequence + other.in_sequence, self.in_total + other.in_total)

    def minus(self, other: "Cost") -> "Cost":
        return Cost(self.in_sequence - other.in_sequence, self.in_total - other.in_total)

    def exceeds(self, limit: "Cost") -> bool:
        return self.in_sequence > limit.in_sequence or self.in_total > limit.in_total


NOTHING, UNLIMITED = Cost(), Cost(2**62, 2**62)


class OutOfGradientsError(Exception):
    """Raised in place of an evaluation that would overrun the budget."""


class GradientCounter:
    def __init__(self, spent: Cost = NOTHING, limit: Cost = UNLIMITED) -> None:
        self.spent, self.limit, self.has_refused = spent, limit, False

    def spend(self, cost: Cost) -> None:
        """Called before the work is done."""
        if (spent := self.spent.plus(cost)).exceeds(self.limit):
            self.has_refused = True
            raise OutOfGradientsError
        self.spent = spent

    def share(self, count: int) -> "GradientCounter":
        """For one of `count` replicas that work side by side on what is left."""
        left = self.limit.minus(self.spent)
        return GradientCounter(limit=Cost(max(left.in_sequence, 0), max(math.floor(left.in_total / count), 0)))
