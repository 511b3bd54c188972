"""Which modes the draws of a run are in, and what follows from that."""

from collections.abc import Iterator

import numpy as np

from tfp_nested_rhat._sampling.kernels import modes as regions
from tfp_nested_rhat._sampling.run.state import Run

# A mode with a smaller share of the draws does not matter.
_NEGLIGIBLE = 1e-3
# Shares and heights that are this many standard errors apart are not equal.
_Z = 4.0
_MAX_LISTED = 6


def mode_weights(run: Run) -> tuple[float, ...]:
    return tuple(sorted((share for share in _shares(run).tolist() if share), reverse=True))


def moved_superchains(run: Run) -> tuple[int, ...]:
    emptied = (
        starts for starts, share in zip(run.findings.found_by, _shares(run), strict=False) if share < _NEGLIGIBLE
    )
    return tuple(sorted(set(run.findings.moved_superchains).union(*emptied)))


def rests_on_one_start(run: Run) -> bool:
    """The chance that a new start would find a new mode is about the share of starts that were alone in theirs."""
    found = zip(run.findings.found_by, _shares(run), strict=False)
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
    if len(run.ensemble.regions) <= 1:
        return np.ones(1)
    counts = run.draws.counts or regions.counts(run.ensemble.tuning, run.chains.position)
    return np.bincount(run.findings.mode_of, counts) / np.sum(counts)


def _are_alike(run: Run) -> bool:
    """Whether the modes that matter hold equally many chains, at equal log densities."""
    mode = np.array(run.findings.mode_of)[regions.likeliest(run.ensemble.tuning, run.chains.position)]
    heights = [run.chains.log_prob[mode == i].astype(float) for i in np.flatnonzero(_shares(run) >= _NEGLIGIBLE)]
    sizes, pooled = np.array(list(map(len, heights))), np.concatenate(heights)
    if np.any(np.abs(sizes - sizes.mean()) > _Z * np.sqrt(sizes.mean())):
        return False
    return all(abs(x.mean() - pooled.mean()) < _Z * pooled.std() / len(x) ** 0.5 for x in heights if len(x))
