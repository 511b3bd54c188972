"""Driving a kernel that a user brings. Each replica steps and tunes its own chains, and they meet between windows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._base.nests import flatten
from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling.chains import State, Stats
from tfp_nested_rhat._sampling.density.counter import Cost
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble, KernelResults
from tfp_nested_rhat._sampling.kernels.hmc import DIVERGENCE
from tfp_nested_rhat._sampling.streams import Stream

# Replicas agree on the least of these, so that no chain is left behind, and on the mean of any other tuning.
_CAUTIOUS = ("step_size", "new_step_size", "max_trajectory_length")


class UserDriver:
    """The kernel is one of TFP's, so it runs in TensorFlow whatever the model is written in."""

    def __init__(self, target: Target, replicas: Replicas, make_kernel: Callable[..., Any]) -> None:
        from tfp_nested_rhat._tensorflow.kernels import TfpKernel

        self._target, self._replicas, self._data = target, replicas, flatten(target.data)
        like = target.density.block_for(target.whole), target.example(target.whole), self._data
        self._kernel = target.once(
            TfpKernel, lambda: TfpKernel(make_kernel, *like, target.require_gradient, DIVERGENCE)
        )
        self.is_calibrated, self.uses_gradient = self._kernel.is_calibrated, self._kernel.uses_gradient
        self._of_chains = [name for name, (_, shape) in self._kernel.specs.items() if shape[:1] == (target.whole,)]

    def bootstrap(self, position: np.ndarray, density: Density) -> KernelResults:
        density.counter.spend(Cost(1, len(position)))
        positions = np.split(position, self._replicas.count)
        results = [self._named(self._kernel.bootstrap(positions[i], *self._data)) for i in self._replicas.local_ids]
        return KernelResults(self._agree(results))

    def advance(self, ensemble: Ensemble, num_steps: int, adaptations: Sequence[Any], density: Density) -> Ensemble:
        """With any `adaptations`, the kernel runs its own. It decides what a step costs, and so has no budget."""
        assert ensemble.kernel_results
        replicas, (results, adapted_until) = self._replicas, ensemble.kernel_results
        # Some kernels take one last step to switch to their averaged tuning.
        until = self._kernel.ALWAYS if adaptations else adapted_until + 1

        def window(i: int) -> list[np.ndarray]:
            own = (np.split(x, replicas.count)[i] for x in (ensemble.state.position, ensemble.stats.idle_steps))
            plan = np.array(
                [*Stream.USER_KERNEL.seed(ensemble.seed, ensemble.num_steps, i), num_steps, until], np.int32
            )
            arrays = *own, plan, *map(results[replicas.local_ids.index(i)].get, self._kernel.specs), *self._data
            return self._kernel.window(*arrays, device=replicas.device(i, "tensorflow"))

        outputs, first_result = replicas.each(window, self._target.engine), -len(self._kernel.specs)
        position, idle, gradients, divergences, log_density, *stats = replicas.gather(
            [x[:first_result] for x in outputs]
        )
        results, end = tuple(self._named(x[first_result:]) for x in outputs), ensemble.num_steps + num_steps
        density.counter.spend(Cost(int(gradients.max()), int(gradients.sum())))
        return ensemble._replace(
            state=State(position, log_density, ensemble.state.gradient),
            stats=Stats._make([*stats, idle]),
            kernel_results=KernelResults(*((self._agree(results), end) if adaptations else (results, adapted_until))),
            num_steps=end,
            num_divergences=ensemble.num_divergences + int(divergences.sum()),
        )

    def moved(self, tuned: KernelResults, fresh: KernelResults) -> KernelResults:
        """The `tuned` results, but with what the `fresh` ones hold for each chain."""
        pairs = zip(tuned.replicas, fresh.replicas, strict=True)
        return tuned._replace(replicas=tuple(old | {name: new[name] for name in self._of_chains} for old, new in pairs))

    def layout(self) -> dict[str, str]:
        return {f"kernel_results/{name}": f"{kind}{list(shape)}" for name, (kind, shape) in self._kernel.specs.items()}

    def _named(self, results: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        return dict(zip(self._kernel.specs, results, strict=True))

    def _agree(self, results: Sequence[dict[str, np.ndarray]]) -> tuple[dict[str, np.ndarray], ...]:
        """Gives all replicas the same values in those results that do not belong to a chain."""
        shared = [name for name, x in results[0].items() if x.dtype.kind == "f" and name not in self._of_chains]
        if self._replicas.count == 1 or not shared:
            return tuple(results)
        found = zip(shared, self._replicas.gather([[x[name][None] for name in shared] for x in results]), strict=True)
        agreed = {name: np.asarray((np.min if name.endswith(_CAUTIOUS) else np.mean)(x, 0)) for name, x in found}
        return tuple(named | agreed for named in results)
