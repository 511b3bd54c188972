"""The progress bar."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from tfp_nested_rhat._sampling.run import Run, Stage
from tfp_nested_rhat._sampling.stopping import margin_share


@contextlib.contextmanager
def progress_bar(show: bool | None) -> Iterator[Callable[[Run], None]]:
    """Yields a function that shows a run. With `show=None` there is a bar in terminals and notebooks only."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and falls back on text.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    disable = (False if _in_notebook() else None) if show is None else not show
    with tqdm(disable=disable, bar_format="{n:,} steps [{elapsed}] {desc}") as bar:

        def update(run: Run) -> None:
            bar.set_description_str(_describe(run), refresh=False)
            bar.update(run.num_steps - bar.n)

        yield update


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _describe(run: Run) -> str:
    if run.stage is Stage.DONE:
        return "done"
    if run.stage is Stage.SETTLING:
        return "warmup: the kernel is frozen"
    if run.stage is Stage.DRAWING:
        return f"drawing: {run.num_draws:,} of {run.draws_wanted:,}"
    if not run.history:
        return "compiling"
    check = run.history[-1]
    if run.anchor is None or not check.passed:
        return f"warmup: not passing yet, largest R-hat {check.max_rhat:.4f}"
    return f"warmup: passing, {min(margin_share(run.history[run.anchor.check_index :]), 1):.0%} of the margin"
