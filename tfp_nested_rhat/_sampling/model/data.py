"""Checking observed data against their distributions. TFP broadcasts any shapes, and computes on any values."""

import math
import warnings
from typing import Any

import numpy as np

from tfp_nested_rhat._tfp.internals import is_a, joint_parts

# Supports that no parameter can change. Outside them, TFP's density is a wrong number about as often as it is NaN.
_UNIT = ("Bernoulli", "Beta", "ContinuousBernoulli", "Kumaraswamy", "ProbitBernoulli")
_NOT_NEGATIVE = (
    *("BetaBinomial", "Binomial", "Chi2", "Exponential", "Gamma", "Geometric", "HalfNormal", "InverseGamma"),
    *("InverseGaussian", "LogNormal", "Multinomial", "NegativeBinomial", "Poisson", "Weibull"),
)


def check_data(pinned: Any) -> None:
    for name, dist in joint_parts(pinned.distribution).items():
        if name in pinned.pins and not is_a(dist, "JointDistribution") and hasattr(dist.event_shape, "rank"):
            values = np.asarray(pinned.pins[name])
            _check_shape(name, dist, values.shape, pinned.use_vectorized_map)
            _check_values(name, dist, values)


def _check_shape(name: str, dist: Any, found: tuple[int, ...], is_auto_batched: bool) -> None:
    if not (dist.batch_shape.is_fully_defined() and dist.event_shape.is_fully_defined()):
        return
    own = (*dist.batch_shape, *dist.event_shape)
    mismatch = f"The data for `{name}` have shape {found}, but its distribution gives values of shape {own}."
    try:
        both = np.broadcast_shapes(found, own)
    except ValueError:
        raise ValueError(f"{mismatch} Give it one row for each row of the data.") from None
    repeats = math.prod(both) // max(math.prod(found), 1)
    if repeats > 1 and repeats in found:
        raise ValueError(
            f"{mismatch} Every row would be matched with every other. Flatten any column of shape [n, 1], and leave "
            "out `tfd.Sample` if the parameters already have a value for each row."
        )
    if is_auto_batched and math.prod(extra := found[: max(len(found) - len(own), 0)]) > 1:
        raise ValueError(f"{mismatch} For repeated observations, wrap it in `tfd.Sample(..., {list(extra)})`.")
    if repeats > 1 and math.prod(found) > 1:
        warnings.warn(
            f"{mismatch} Each observation counts {repeats} times. If you mean that, broadcast the data yourself.",
            stacklevel=2,
        )


def _check_values(name: str, dist: Any, values: np.ndarray) -> None:
    while is_a(dist, "Independent", "Sample", "BatchBroadcast"):
        dist = dist.distribution
    if is_a(dist, "Categorical", "OrderedLogistic"):
        high = dist.cutpoints.shape[-1] if is_a(dist, "OrderedLogistic") else dist.logits_parameter().shape[-1] - 1
    elif is_a(dist, *_UNIT, *_NOT_NEGATIVE):
        high = 1 if is_a(dist, *_UNIT) else math.inf
    elif not is_a(dist, "Normal", "StudentT"):
        return
    else:
        high = None
    bad = np.isnan(values) if high is None else ~((values >= 0) & (values <= high))
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        allowed = "finite numbers" if high is None else f"values from 0 to {high}"
        raise ValueError(
            f"The data for `{name}` have {values[index]} at index {list(map(int, index))}, but {type(dist).__name__} "
            f"takes {allowed}. Recode them, counting categories from 0, and drop the rows that are missing."
        )
