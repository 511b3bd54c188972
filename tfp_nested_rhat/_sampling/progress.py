"""The progress bar."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from tfp_nested_rhat._sampling.run.state import DRAWING, Run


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
            bar.update(run.ensemble.num_steps - bar.n)

        yield update


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _describe(run: Run) -> str:
    if run.is_finished:
        return "done"
    if run.stage == DRAWING:
        return f"drawing: {run.draws.num_taken:,} of {run.draws.num_wanted:,}"
    if not run.history:
        return "compiling"
    return f"{run.stage}: {run.ensemble.state.num_chains:,} chains, largest R-hat {run.history[-1].max_rhat:.3f}"
