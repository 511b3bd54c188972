"""Ranks and order statistics along the last axis of `[quantities, values]` arrays without NaNs."""

from tfp_nested_rhat._backends import Array, backend_of


def normal_scores(x: Array, order: Array | None = None) -> Array:
    """Replaces values by the normal quantiles of their ranks, in the widest float. Ties share their mean rank.

    `order` is `argsort(x)`, if that is known already.
    """
    xp = backend_of(x)
    n, dtype = xp.shape(x)[1], xp.widest_float()
    # Blom's (1958) offset, as in Vehtari et al. (2021), for every whole and half rank. The upper half mirrors the
    # lower, since probabilities near 1 have few digits.
    rank = 1 + xp.astype(xp.arange(n), dtype) / 2
    lower = xp.ndtri((rank - 3 / 8) / (xp.astype(n, dtype) + 1 / 4))
    table = xp.concatenate([lower, -lower[:-1][::-1]], 0)
    return xp.take(table, xp.doubled_ranks(x, xp.argsort(x) if order is None else order))


def fold(x: Array) -> Array:
    """Distances from the median, which turn a difference in spread into one in location."""
    return abs(x - backend_of(x).median(x, axis=1)[:, None])


def as_rows(x: Array) -> Array:
    """From `[a, b, d]` to `[d, a * b]`, with 0 for NaN."""
    xp = backend_of(x)
    a, b, num_quantities = xp.shape(x)
    return without_nans(xp.transpose(xp.reshape(x, [a * b, num_quantities])))


def without_nans(x: Array) -> Array:
    xp = backend_of(x)
    return xp.where(xp.isnan(x), 0, x)
