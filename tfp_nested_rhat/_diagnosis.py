"""The verdict as users hold it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_nested_rhat import _export, _report
from tfp_nested_rhat._internals import in_xla
from tfp_nested_rhat._nests import Nest
from tfp_nested_rhat._status import Status


class Diagnosis(NamedTuple):
    """A verdict on a model, with the evidence for each quantity. Print it to read it.

    It is a nest of tensors, so a `tf.function` can return it. Fields from `status` to `ess` have the structure
    of one chain's state; the others are scalars. Read fields by name: later releases may add more.
    """

    converged: tf.Tensor
    """Whether every quantity passed. Converged chains fail with a chance of at most about `alpha`."""
    reason: tf.Tensor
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
    p_value_cutoff: tf.Tensor
    """A quantity fails if either p-value is at most this."""
    threshold: tf.Tensor
    """The paper's threshold on `rhat`. It plays no part in the verdict."""
    used_classic_rule: tf.Tensor
    """Whether there were too few chains for the test, so that classic R-hat below 1.01 was asked instead."""
    num_superchains: tf.Tensor
    num_subchains: tf.Tensor
    num_draws: tf.Tensor
    tolerance: tf.Tensor
    alpha: tf.Tensor

    def require_converged(self) -> None:
        """Raises `NotConvergedError` unless converged. In a graph it is an assertion, which XLA would drop."""
        if tf.is_symbolic_tensor(self.converged):
            if in_xla():
                raise ValueError("XLA drops assertions. Return the diagnosis, and call `require_converged` outside.")
            tf.debugging.Assert(self.converged, ["Not converged. The `Status` code is", self.reason])
        elif not self.converged:
            raise NotConvergedError(self)

    def to_pandas(self) -> Any:
        """A `DataFrame` with one row per quantity. It needs the `pandas` extra."""
        return _export.to_pandas(self)

    def to_json(self) -> str:
        """Strict JSON: the scalar fields, `message`, and `quantities` as a list. NaN and infinity become null."""
        return _export.to_json(self)

    def __repr__(self) -> str:
        if not _report.has_values(self):
            return f"Diagnosis({self._asdict()})"
        return _report.as_text(self)

    def _repr_html_(self) -> str | None:
        return _report.as_html(self) if _report.has_values(self) else None

    def __bool__(self) -> bool:
        """A tuple is always true, which would make `if diagnose(...)` a false "converged"."""
        return bool(self.converged)


class NotConvergedError(RuntimeError):
    """Raised by `require_converged`. Its message is the printed `diagnosis`."""

    def __init__(self, diagnosis: Diagnosis) -> None:
        super().__init__(diagnosis)
        self.diagnosis = diagnosis


def overrule(diagnosis: Diagnosis, reason: Status) -> Diagnosis:
    """Fails a passing diagnosis for a `reason` that its draws do not show, unless that is OK."""
    if reason is Status.OK:
        return diagnosis
    code = tf.where(diagnosis.converged, reason.value, diagnosis.reason)
    return diagnosis._replace(converged=tf.constant(False), reason=code)


def map_quantities(fn: Callable[[Nest], Nest], diagnosis: Diagnosis) -> Diagnosis:
    """Applies `fn` to each per-quantity field."""
    return diagnosis._replace(**{name: fn(getattr(diagnosis, name)) for name in _report.QUANTITY_FIELDS})
