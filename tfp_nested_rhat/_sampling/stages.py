"""A model that is ready to be sampled: it starts a run, takes it from window to window, and reopens it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.density.meter import Meter
from tfp_nested_rhat._sampling.density.origin import Origin
from tfp_nested_rhat._sampling.density.starts import Starts, check_start_points
from tfp_nested_rhat._sampling.drawing import Drawer
from tfp_nested_rhat._sampling.ensemble import Chains
from tfp_nested_rhat._sampling.judge import Judge
from tfp_nested_rhat._sampling.kernel.custom import CustomKernel
from tfp_nested_rhat._sampling.kernel.default import DefaultKernel
from tfp_nested_rhat._sampling.model.reading import Model
from tfp_nested_rhat._sampling.observer import Observer
from tfp_nested_rhat._sampling.run import Drawing, Holding, Mixing, Run, Settling
from tfp_nested_rhat._sampling.settings import Settings
from tfp_nested_rhat._sampling.warmup.approach import Approaching
from tfp_nested_rhat._sampling.warmup.phases import Warmup
from tfp_nested_rhat._tensorflow.replicas import Replicas


class Stages:
    def __init__(
        self,
        model: Model,
        state: Nest,
        settings: Settings,
        replicas: Replicas,
        make_kernel: Callable[..., tfp.mcmc.TransitionKernel] | None,
        derived_fn: Callable[..., Mapping[str, tf.Tensor]] | None,
        jit_compile: bool,
    ) -> None:
        self.settings, self.replicas = settings, replicas
        whole = settings.num_chains // replicas.count
        first_size = whole if make_kernel else settings.num_pilots(replicas.count) // replicas.count
        self.target = Target(model, state, first_size, whole, jit_compile)
        model.check_bijector()
        self.kernel: DefaultKernel | CustomKernel = (
            CustomKernel(self.target, replicas, make_kernel, whole)
            if make_kernel
            else DefaultKernel(self.target, replicas)
        )
        self.observe = Observer(self.target, derived_fn, whole)
        self.judge = Judge(self.target, self.kernel, self.observe)
        self.warmup = Warmup(self.target, self.kernel, self.judge, self.target.first_size * replicas.count)
        self._starts = Starts(self.target, settings.num_superchains)

        size = settings.num_chains * sum(x.itemsize * np.prod(x.shape[1:]) for x in self.observe.layout().values())
        settings.check_memory(int(size))
        max_draws = int(replicas.share(min(settings.max_num_results, settings.draws_that_fit(int(size)))).min())
        drawer = Drawer(self.kernel, self.observe, self.judge, self.warmup, max_draws)
        self._windows: dict[type, Callable[[Run, Any], Run]] = {
            Approaching: self.warmup.approach,
            Settling: self.warmup.settle,
            Mixing: self.warmup.mix,
            Holding: self.warmup.hold,
            Drawing: drawer.draw,
        }
        arrays = {f"draw/{name}": x for name, x in self.observe.layout().items()}
        self.layout = {name: f"{x.dtype}{list(x.shape[1:])}" for name, x in arrays.items()} | self.kernel.layout()

    def start(self, start_points: Nest, seed: np.ndarray) -> Run:
        evaluate, num_chains = Meter(self.target), self.warmup.num_pilots
        points = self._starts.draw(evaluate, seed) if start_points is None else self._starts.read(start_points)
        points = self.replicas.share(points)[0]
        position = np.repeat(points, num_chains // len(points), axis=0)
        chains = Chains.at(position, *evaluate(position))
        usable = np.isfinite(chains.gradient).all(axis=1) | (not self.kernel.uses_gradient)
        check_start_points(points, np.where(usable, chains.log_prob, np.nan), given=start_points is not None)
        evaluate.probe(points)
        origin = Origin.measure(evaluate, points)
        ensemble = evaluate.charge(self.kernel.start(chains, seed))
        return Run(self.settings, self.layout, origin, ensemble, self.warmup.begin(ensemble))

    def next(self, run: Run) -> Run:
        return self._windows[type(run.phase)](run._replace(num_windows=run.num_windows + 1), run.phase)

    def reopen(self, run: Run) -> Run:
        """Gives a finished run more to do: more draws if it converged, and otherwise more warmup."""
        old, new = run.settings, self.settings
        new.check_same_design(old, "`resume`")
        if difference := self.difference(run.layout, run.origin):
            raise ValueError(
                f"`resume` cannot be continued: {difference}. Keep the model, `kernel`, `derived_fn` and `strategy`, "
                "or start a new run."
            )
        run = run._replace(settings=new)
        same_warmup = (old.num_warmup_steps, old.warmup_budget) == (new.num_warmup_steps, new.warmup_budget)
        if same_warmup and not run.is_finished:
            return run
        ensemble = run.ensemble
        run = run._replace(
            budget_from=(run.num_warmup_steps, ensemble.num_gradient_evals, ensemble.total_gradient_evals)
        )
        if isinstance(run.phase, Approaching | Settling):
            return run
        if run.is_finished and run.findings.confirmed and run.history[-1].passed:
            return run._replace(phase=Drawing(run.draws.num_taken + new.num_results))
        return self.warmup.again(run)

    def difference(self, layout: dict[str, str], origin: Origin) -> str | None:
        """What shows that a run with this layout and origin is of another model or kernel, if anything does."""
        if (old := origin.points.shape[1:]) != (new := (self.target.size,)):
            return f"its model's shape is {old} when unconstrained, and this one's is {new}"
        for name in layout | self.layout:
            if (found := layout.get(name, "absent")) != (expected := self.layout.get(name, "absent")):
                return f"its model or kernel differs in shape, with {name} {found} and not {expected}"
        return Origin.measure(Meter(self.target), origin.points).change_from(origin)
