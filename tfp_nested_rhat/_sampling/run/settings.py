"""A sampler's options, checked."""

import dataclasses
import math

import numpy as np

from tfp_nested_rhat._base.arguments import check_alpha, check_amount, check_count, check_tolerance
from tfp_nested_rhat._base.machine import free_bytes, memory_bytes
from tfp_nested_rhat._draws.superchains import check_num_superchains
from tfp_nested_rhat._verdict.decision import is_testable
from tfp_nested_rhat._verdict.status import CLASSIC_MIN_DRAWS

# The most that are held at once, as measured: while the draws are joined, and while warmup checks the chains.
_COPIES_OF_DRAWS, _COPIES_OF_POSITIONS = 4, 16
# Updating the moments takes as much memory as keeping this many draws.
_STREAMED_DRAWS = 2
# For work that is done in pieces, and for the threads that do it.
_SCRATCH_BYTES = 2**29
# Enough to learn a metric and to measure autocorrelation. A laggard needs siblings, and a replica needs work.
_NUM_PILOTS, _MIN_PILOTS_PER_SUPERCHAIN, _MIN_PILOTS_PER_REPLICA = 128, 4, 32


@dataclasses.dataclass
class Settings:
    """The arguments of `Sampler` that shape a run."""

    num_superchains: int
    num_subchains: int
    num_results: int
    target_ess: float | None
    max_num_results: int
    num_warmup_steps: int | None
    max_warmup_steps: int
    keep_draws: bool
    tolerance: float
    alpha: float
    reparameterize: bool = True

    def __post_init__(self) -> None:
        self.num_superchains = check_num_superchains(self.num_superchains)
        for name in ("num_subchains", "num_results", "max_num_results", "max_warmup_steps"):
            setattr(self, name, check_count(getattr(self, name), name, 1))
        self.keep_draws, self.reparameterize = bool(self.keep_draws), bool(self.reparameterize)
        self.tolerance, self.alpha = float(check_tolerance(self.tolerance)), float(check_alpha(self.alpha))
        if self.num_warmup_steps is not None:
            self.num_warmup_steps = check_count(self.num_warmup_steps, "num_warmup_steps", 1)
        self.testable = bool(is_testable(np.float64(self.num_superchains), np.float64(self.num_subchains)))
        if not self.testable and (self.num_warmup_steps is None or self.num_results < CLASSIC_MIN_DRAWS):
            raise ValueError(
                f"`num_superchains={self.num_superchains}` and `num_subchains={self.num_subchains}` are too few to "
                "tell when warmup is over. Use 16 or so of each, or fix `num_warmup_steps` and ask for at least "
                f"{CLASSIC_MIN_DRAWS} `num_results`."
            )
        ess = self.target_ess
        self.target_ess = None if ess is None else check_amount(ess, "target_ess")
        if self.target_ess == 0:
            raise ValueError("`target_ess` must be positive or None, but is 0.")

    @property
    def num_chains(self) -> int:
        return self.num_superchains * self.num_subchains

    def num_pilots(self, num_replicas: int) -> int:
        """The chains that run until the subchains branch."""
        wanted = max(_NUM_PILOTS, _MIN_PILOTS_PER_REPLICA * num_replicas)
        each = max(math.ceil(wanted / self.num_superchains), _MIN_PILOTS_PER_SUPERCHAIN)
        return self.num_superchains * min(each, self.num_subchains)

    def branching(self, num_pilots: int) -> np.ndarray:
        """For each chain, the pilot that it parts from."""
        return np.arange(self.num_chains) * num_pilots // self.num_chains

    def thinning(self, num_pilots: int) -> np.ndarray:
        """For each pilot, the first chain that parted from it."""
        return np.searchsorted(self.branching(num_pilots), np.arange(num_pilots))

    @property
    def warmup_budget(self) -> int:
        return self.num_warmup_steps or self.max_warmup_steps

    def check_same_design(self, other: "Settings", source: str) -> None:
        for name in ("num_superchains", "num_subchains", "keep_draws"):
            if getattr(self, name) != getattr(other, name):
                raise ValueError(
                    f"{source} has `{name}={getattr(other, name)}`, but this sampler has {getattr(self, name)}. Use "
                    "the same value, or start a new run."
                )

    def check_shared_by(self, num_replicas: int) -> None:
        if extra := self.num_superchains % num_replicas:
            raise ValueError(
                f"`num_superchains={self.num_superchains}` cannot be shared equally by the {num_replicas} replicas of "
                f"`strategy`. Use a multiple of {num_replicas}, such as {self.num_superchains - extra + num_replicas}."
            )

    def draws_that_fit(self, draw_bytes: int, position_bytes: int) -> float:
        """Refuses a run that cannot fit. The sizes are of one step of all chains."""
        wanted = max(self.num_results, math.ceil((self.target_ess or 0) / self.num_chains))
        copies = _COPIES_OF_DRAWS * (wanted if self.keep_draws else min(wanted, _STREAMED_DRAWS))
        of_chains, of_draws, free = _COPIES_OF_POSITIONS * position_bytes, copies * draw_bytes, free_bytes()
        of_chains += min(of_chains + of_draws, _SCRATCH_BYTES)
        if of_chains + of_draws <= free:
            return (free - of_chains) // (_COPIES_OF_DRAWS * draw_bytes) if self.keep_draws else math.inf
        if self.keep_draws and wanted > _STREAMED_DRAWS and of_draws > of_chains:
            name = "num_results" if wanted == self.num_results else "target_ess"
            remedy = "Ask for fewer, or pass `keep_draws=False` to get the summary alone"
        else:
            name, remedy = "num_subchains", "Use fewer chains, or let the model compute fewer quantities"
        raise ValueError(
            f"`{name}={getattr(self, name)}` needs {(of_chains + of_draws) / 1e9:,.3g} GB of memory for the draws and "
            f"the chains. This process may use {memory_bytes() / 1e9:,.3g} GB, of which {free / 1e9:,.3g} is free. "
            f"{remedy}."
        )
