"""Which peaks the draws of a run are at, which users know as modes, and what follows from that."""

from collections.abc import Iterator

import numpy as np

from tfp_nested_rhat._sampling.kernels.modes import counts, likeliest
from tfp_nested_rhat._sampling.run.state import OF_PILOTS, Run

# A mode with a smaller share of the draws does not matter.
_NEGLIGIBLE = 1e-3
# Shares and log densities that are this many standard errors apart are not equal.
_Z = 4.0
_MAX_LISTED = 6


def mode_weights(run: Run) -> tuple[float, ...]:
    return tuple(sorted((share for share in _shares(run).tolist() if share), reverse=True))


def moved_superchains(run: Run) -> tuple[int, ...]:
    emptied = (starts for starts, share in zip(run.peaks.found_by, _shares(run), strict=False) if share < _NEGLIGIBLE)
    return tuple(sorted(set(run.peaks.rescued).union(*emptied)))


def rests_on_one_start(run: Run) -> bool:
    """The chance that a new start would find a new mode is about the share of starts that were alone in theirs."""
    found = zip(run.peaks.found_by, _shares(run), strict=False)
    return any(len(starts) == 1 and share >= _NEGLIGIBLE for starts, share in found)


def remarks(run: Run) -> Iterator[str]:
    weights = [share for share in mode_weights(run) if share >= _NEGLIGIBLE]
    if len(weights) < 2:
        return
    listed = ", ".join(f"{100 * share:.2g}%" if share < 0.995 else "over 99%" for share in weights[:_MAX_LISTED])
    yield (
        f"The posterior has {len(weights)} modes, which hold {listed}{' and less' * (len(weights) > _MAX_LISTED)} of "
        "the draws. A mean across them may mislead."
    )
    if _are_alike(run):
        yield "Their weights and peaks are equal, as in label switching: order the components, or fix a sign."


def _shares(run: Run) -> np.ndarray:
    """Of the draws, or before there are any of the chains."""
    if len(run.ensemble.modes) <= 1 or run.stage in OF_PILOTS:
        return np.ones(1)
    in_each = run.draws.counts or counts(run.ensemble.modes, run.state.position)
    return np.bincount(run.peaks.of_mode, in_each) / np.sum(in_each)


def _are_alike(run: Run) -> bool:
    """Whether the modes that matter hold equally many chains, at equal log densities."""
    peak = np.array(run.peaks.of_mode)[likeliest(run.ensemble.modes, run.state.position)]
    log_densities = [
        run.state.log_density[peak == i].astype(float) for i in np.flatnonzero(_shares(run) >= _NEGLIGIBLE)
    ]
    sizes, pooled = np.array(list(map(len, log_densities))), np.concatenate(log_densities)
    if np.any(np.abs(sizes - sizes.mean()) > _Z * np.sqrt(sizes.mean() * (1 - 1 / len(sizes)))):
        return False
    return all(abs(x.mean() - pooled.mean()) < _Z * pooled.std() / len(x) ** 0.5 for x in log_densities if len(x))
