"""All that the phases of one run work with."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling.density.counter import Meter
from tfp_nested_rhat._sampling.density.fingerprint import Origin
from tfp_nested_rhat._sampling.density.observer import Observer
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.diagnostics.verdict import Judge
from tfp_nested_rhat._sampling.drivers.custom import CustomKernel
from tfp_nested_rhat._sampling.drivers.default import DefaultKernel
from tfp_nested_rhat._sampling.run.settings import Settings
from tfp_nested_rhat._sampling.transforms.reparameterization import Scales


class Setup:
    def __init__(
        self,
        target: Target,
        settings: Settings,
        replicas: Replicas,
        make_kernel: Callable[..., Any] | None,
        derived_fn: Callable[..., Mapping[str, Array]] | None,
    ) -> None:
        self._derived_fn, self._scales = derived_fn, cast(Scales, ())
        self.target, self.settings, self.replicas = target, settings, replicas
        self.num_pilots = target.first_size * replicas.count
        self.kernel: DefaultKernel | CustomKernel = (
            CustomKernel(target, replicas, make_kernel) if make_kernel else DefaultKernel(target, replicas)
        )
        self.observe = Observer(target, derived_fn)
        self.judge = Judge(target, self.kernel, self.observe)

        arrays = self.observe.layout()
        size = int(settings.num_chains * sum(x.itemsize * np.prod(x.shape[1:]) for x in arrays.values()))
        fitting = settings.draws_that_fit(size, settings.num_chains * target.size * target.dtype.itemsize)
        self.max_draws = int(replicas.share(min(settings.max_num_results, fitting)).min())
        self.layout = {f"draw/{name}": f"{x.dtype}{list(x.shape[1:])}" for name, x in arrays.items()}
        self.layout |= self.kernel.layout() | dict(target.model.layout)

    def under(self, scales: Scales) -> "Setup":
        """For chains that move in the coordinates of these `scales`."""
        if scales is self._scales:
            return self
        other = copy.copy(self)
        other._scales, other.kernel = scales, DefaultKernel(self.target, self.replicas, scales)
        other.observe = Observer(self.target, self._derived_fn, scales)
        other.judge = Judge(self.target, other.kernel, other.observe)
        return other

    @property
    def default_kernel(self) -> DefaultKernel:
        """For the phases that a user's kernel never enters."""
        assert isinstance(self.kernel, DefaultKernel)
        return self.kernel

    def difference(self, layout: dict[str, str], origin: Origin, evaluate: Meter) -> str | None:
        """What shows that a run with this layout and origin is of another model or kernel, if anything does."""
        if (old := origin.points.shape[1:]) != (new := (evaluate.target.size,)):
            return f"its model's shape is {old} when unconstrained, and this one's is {new}"
        for name in layout | self.layout:
            if (found := layout.get(name, "absent")) != (expected := self.layout.get(name, "absent")):
                return f"its model or kernel differs in shape, with {name} {found} and not {expected}"
        return Origin.measure(evaluate, origin.points).change_from(origin)
