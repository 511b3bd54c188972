"""Checking observed data against their distributions. TFP broadcasts any shapes, and computes on any values."""

import math
import warnings
from typing import Any

import numpy as np

from tfp_nested_rhat._tfp.internals import core, is_a, joint_parts

# Supports that no parameter can change. Outside them, TFP's density is a wrong number about as often as it is NaN.
_UNIT = ("Bernoulli", "Beta", "ContinuousBernoulli", "Kumaraswamy", "ProbitBernoulli")
_NOT_NEGATIVE = (
    *("BetaBinomial", "Binomial", "Chi2", "Exponential", "Gamma", "Geometric", "HalfNormal", "InverseGamma"),
    *("InverseGaussian", "LogNormal", "Multinomial", "NegativeBinomial", "Poisson", "Weibull"),
)
_BY_CATEGORY = ("Dirichlet", "DirichletMultinomial", "Multinomial", "OneHotCategorical")
_COUNTS = (
    *("BetaBinomial", "Binomial", "Categorical", "DirichletMultinomial", "Geometric", "Multinomial"),
    *("NegativeBinomial", "OrderedLogistic", "Poisson"),
)
# What data files and NumPy's masked arrays put in place of a missing value.
_FILLS = (-99, -999, -9999, -99999, -32768, -32767, 999, 9999, 99999, 999999, 1e20, -1e20, 9.969209968386869e36)


def check_data(pinned: Any) -> None:
    for name, dist in joint_parts(pinned.distribution).items():
        if name in pinned.pins and not is_a(dist, "JointDistribution") and hasattr(dist.event_shape, "rank"):
            values = np.asarray(pinned.pins[name])
            _check_shape(name, dist, values.shape, pinned.use_vectorized_map)
            _check_values(name, core(dist), values)
            _warn_of_fractions(name, core(dist), values)
            _warn_of_fills(name, core(dist), values)


def _check_shape(name: str, dist: Any, found: tuple[int, ...], is_auto_batched: bool) -> None:
    if not (dist.batch_shape.is_fully_defined() and dist.event_shape.is_fully_defined()):
        return
    own = (*dist.batch_shape, *dist.event_shape)
    mismatch = f"The data for `{name}` have shape {found}, but its distribution gives values of shape {own}."
    if is_a(core(dist), *_BY_CATEGORY) and found[-1:] != own[-1:]:
        raise ValueError(f"{mismatch} Give it {own[-1]} columns, one for each category, as `tf.one_hot` does.")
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
        allowed = "finite numbers" if high is None else f"values from 0 to {high}"
        raise ValueError(
            f"{_first(name, values, bad)}, but {type(dist).__name__} takes {allowed}. Recode them, counting categories "
            "from 0, and drop the rows that are missing."
        )


def _warn_of_fractions(name: str, dist: Any, values: np.ndarray) -> None:
    if is_a(dist, *_COUNTS) and values.dtype.kind == "f" and (odd := np.abs(values - np.round(values)) > 1e-3).any():
        warnings.warn(
            f"{_first(name, values, odd)}, but {type(dist).__name__} is for whole numbers. Unless you mean that, give "
            "it counts, and not proportions or rates.",
            stacklevel=2,
        )


def _warn_of_fills(name: str, dist: Any, values: np.ndarray) -> None:
    """Pinning drops the mask of a masked array. A fill gives itself away by lying far from all other values."""
    if is_a(dist, "Masked") or values.dtype.kind not in "fiu":
        return
    is_fill = np.any([np.abs(values / np.float64(fill) - 1) < 1e-7 for fill in _FILLS], axis=0)
    if np.sum(values == 0) > 2 and is_a(dist, "Normal", "StudentT") and np.any(values[~is_fill] % 1):
        is_fill |= values == 0
    if is_fill.any() and not is_fill.all():
        low, high = float(values[~is_fill].min()), float(values[~is_fill].max())
        if (far := is_fill & (np.abs(values - (low + high) / 2) > high - low)).any():
            warnings.warn(
                f"{_first(name, values, far)}, which looks like a code for a missing value, and is fitted as a number. "
                "Pinning drops the mask of a masked array. Leave such rows out, or use `tfd.Masked`.",
                stacklevel=2,
            )


def _first(name: str, values: np.ndarray, chosen: np.ndarray) -> str:
    index = np.unravel_index(chosen.argmax(), chosen.shape)
    return f"The data for `{name}` have {values[index]!s} at index {list(map(int, index))}"
