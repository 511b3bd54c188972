"""The fields of a diagnosis, which its report and its exports read."""

from typing import NamedTuple

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest


class Findings(NamedTuple):
    """A `Diagnosis` without its methods."""

    converged: Array
    """Whether every quantity passed. Converged chains fail with a chance of at most about `alpha`."""
    reason: Array
    """The `Status` that decided `converged`."""
    status: Nest
    """The `Status` of each quantity."""
    rhat: Nest
    """Nested R-hat."""
    nonstationary_variance: Nest
    """How much chain means depend on the start, as a share of the variance between chains with one start.
    Negative estimates are left so, since clipping would bias them."""
    nonstationary_variance_bound: Nest
    """Its upper confidence bound, at level `1 - alpha` for one quantity."""
    p_value: Nest
    """Against "the nonstationary variance is at most `tolerance`"."""
    spread_p_value: Nest
    """The same for the distance from the median."""
    mean: Nest
    stddev: Nest
    mcse: Nest
    """The standard error of `mean`."""
    ess: Nest
    """The effective sample size of `mean`."""
    p_value_cutoff: Array
    """A quantity fails if either p-value is at most this."""
    threshold: Array
    """The paper's threshold on `rhat`. It plays no part in the verdict."""
    used_classic_rule: Array
    """Whether there were too few chains for the test, so that classic R-hat below 1.01 was asked instead."""
    num_superchains: Array
    num_subchains: Array
    num_draws: Array
    tolerance: Array
    alpha: Array
