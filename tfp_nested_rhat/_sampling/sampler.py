"""From a model to checked draws."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.arguments import check_amount, read_seed
from tfp_nested_rhat._base.nests import Nest, map_structure
from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._results.result import ConvergenceWarning, Result
from tfp_nested_rhat._sampling.checkpoint.schedule import Checkpoints, open_checkpoints
from tfp_nested_rhat._sampling.machine import full_precision, rounds_products
from tfp_nested_rhat._sampling.model.framework import Framework
from tfp_nested_rhat._sampling.model.reading import Model
from tfp_nested_rhat._sampling.outcome import concerns, make_result
from tfp_nested_rhat._sampling.progress import progress_bar
from tfp_nested_rhat._sampling.run import Run
from tfp_nested_rhat._sampling.settings import Settings
from tfp_nested_rhat._sampling.stages import Stages
from tfp_nested_rhat._tensorflow.replicas import DEFAULT_TIMEOUT, Replicas


class Sampler:
    """Runs many short chains, and ends their warmup once it has been long enough.

    It compiles on its first run and reuses that for every later one. That fixes the model's data, unless they are in
    a `tf.Variable`.

    Args:
      model: A TFP distribution, a pinned joint distribution, an Inference Gym model, or a function that takes a
        batch of states and returns one log density per chain.
      num_superchains: K, the number of start points.
      num_subchains: M, the number of chains from each.
      num_results: N, the number of draws from each chain.
      target_ess: Draw on past `num_results` until every quantity has this effective sample size.
      max_num_results: Where drawing toward `target_ess` gives up.
      max_warmup_steps: Where warmup gives up.
      num_warmup_steps: Warm up for exactly this many steps instead.
      bijector: From unconstrained values to the model's: a TFP bijector, or a nest of them like the state. It
        defaults to the model's own.
      kernel: A function of `target_log_prob_fn` and `num_adaptation_steps` that builds a TFP kernel for one
        unconstrained `[chains, D]` tensor, such as `functools.partial(chees_hmc, step_size=1.0)`. The default is
        HMC with a metric that it learns from the chains.
      derived_fn: Takes a batch of states, and returns a dict of further quantities to diagnose and keep.
      keep_draws: If false, return the diagnosis alone, in memory that does not grow with N.
      tolerance: As for `diagnose`.
      alpha: As for `diagnose`.
      jit_compile: Whether to try XLA.
      progress: Whether to show a progress bar. By default it shows in terminals and notebooks, but not in logs.
      callback: Called with each new entry of the history, such as `tensorboard_callback(log_dir)`.
      strategy: A `MirroredStrategy` or `MultiWorkerMirroredStrategy`, whose replicas share the superchains.
      worker_timeout: Seconds to wait for other workers at an exchange, before raising `ConnectionError`.
      checkpoint_dir: A local folder in which to save the run. The same call then goes on from what is there.
      checkpoint_interval: The least seconds between checkpoints. It is stretched so that they take about 3% of the
        time at most, unless it is 0, which saves every window.
    """

    _framework: ClassVar[Framework] = Framework()

    def __init__(
        self,
        model: Any,
        *,
        num_superchains: int = 16,
        num_subchains: int = 128,
        num_results: int = 1,
        target_ess: float | None = None,
        max_num_results: int = 10_000,
        max_warmup_steps: int = 2000,
        num_warmup_steps: int | None = None,
        bijector: Any = None,
        kernel: Callable[..., tfp.mcmc.TransitionKernel] | None = None,
        derived_fn: Callable[..., Mapping[str, Array]] | None = None,
        keep_draws: bool = True,
        tolerance: float = 1e-4,
        alpha: float = 0.05,
        jit_compile: bool = True,
        progress: bool | None = None,
        callback: Callable[[Check], None] | None = None,
        strategy: tf.distribute.Strategy | None = None,
        worker_timeout: float = DEFAULT_TIMEOUT,
        checkpoint_dir: str | os.PathLike[str] | None = None,
        checkpoint_interval: float = 5.0,
    ) -> None:
        if kernel is not None and not callable(kernel):
            raise ValueError(
                f"`kernel` is {kernel!r}. Pass a function of `target_log_prob_fn` and `num_adaptation_steps` that "
                "builds one, such as `functools.partial(chees_hmc, step_size=1.0)`."
            )
        self._settings = Settings(
            num_superchains=num_superchains,
            num_subchains=num_subchains,
            num_results=num_results,
            target_ess=target_ess,
            max_num_results=max_num_results,
            num_warmup_steps=num_warmup_steps,
            max_warmup_steps=max_warmup_steps,
            keep_draws=keep_draws,
            tolerance=tolerance,
            alpha=alpha,
        )
        self._replicas = Replicas(strategy, worker_timeout)
        self._settings.check_shared_by(self._replicas.count)
        self._model = Model(model, bijector, self._framework)
        self._kernel, self._derived_fn, self._jit_compile = kernel, derived_fn, jit_compile
        self._progress, self._callback = progress, callback
        self._checkpoint_dir = checkpoint_dir
        self._checkpoint_interval = check_amount(checkpoint_interval, "checkpoint_interval")
        self._built: dict[str, Stages] = {}

    def run(
        self,
        start_points: Nest = None,
        *,
        seed: Any = None,
        resume: Result | None = None,
        callback: Callable[[Check], None] | None = None,
        checkpoint_dir: str | os.PathLike[str] | None = None,
    ) -> Result:
        """Warms up, draws and diagnoses. On Ctrl-C it returns what it has, with a warning.

        Args:
          start_points: One per superchain, as a nest of `[K, ...]` arrays in the model's own space. Spread them
            wider than the posterior. They are optional if the model gives its shapes.
          seed: An integer or a pair of them. The same seed gives the same draws.
          resume: An earlier result to continue from, in place of start points and a seed. A converged run gains
            `num_results` more draws, and all are drawn anew if they then fail. Any other run gets more warmup.
          callback: Replaces the sampler's for this run.
          checkpoint_dir: Replaces the sampler's for this run. Each fit needs a folder of its own.
        """
        if not tf.executing_eagerly():
            raise ValueError("`Sampler.run` decides in Python when to stop. Call it outside `tf.function`.")
        folder = self._checkpoint_dir if checkpoint_dir is None else checkpoint_dir
        with (
            full_precision,
            # Chains far from the posterior overflow, and every rule allows for that.
            np.errstate(all="ignore"),
            open_checkpoints(folder, self._checkpoint_interval, self._replicas) as checkpoints,
        ):
            if resume is None:
                stages, run = self._start(start_points, checkpoints.seed if checkpoints and seed is None else seed)
            elif start_points is None and seed is None:
                stages, run = self._resume(resume)
            else:
                raise ValueError(
                    "`resume` continues with its own chains and seed. Leave out `start_points` and `seed`."
                )

            if checkpoints:
                run = checkpoints.restore(run, stages, start_points is not None or resume is not None)
            run = self._finish(stages, run, checkpoints, callback or self._callback)
            result = make_result(run, stages)
        for concern in concerns(result):
            warnings.warn(concern, ConvergenceWarning, stacklevel=2)
        return result

    def _start(self, start_points: Nest, seed: Any) -> tuple[Stages, Run]:
        if start_points is not None:
            start_points = self._model.read_start_points(start_points, self._settings.num_superchains)
        # Without a seed each worker makes one up, and all take the first worker's. It heeds `tf.random.set_seed`.
        seed = self._replicas.share(read_seed(tfp.random.sanitize_seed(None) if seed is None else seed))[0]
        stages = self._build(start_points)
        return stages, stages.start(start_points, seed)

    def _resume(self, result: Result) -> tuple[Stages, Run]:
        if not isinstance(result, Result):
            raise ValueError(f"`resume` must be the `Result` of an earlier run, but is a {type(result).__name__}.")
        stages = self._build(result._state_like)
        return stages, stages.reopen(result._run)

    def _finish(self, stages: Stages, run: Run, checkpoints: Checkpoints | None, callback: Any) -> Run:
        with progress_bar(self._progress) as show:
            try:
                show(run)
                while not run.is_finished:
                    num_checks, run = len(run.history), stages.next(run)
                    show(run)
                    if checkpoints:
                        checkpoints.save_if_due(run)
                    if callback and len(run.history) > num_checks:
                        callback(run.history[-1])
            except KeyboardInterrupt:
                if checkpoints:
                    checkpoints.save(run)
                if self._replicas.has_other_workers:
                    # They are not at the exchange that would gather a result.
                    raise
        return run

    def _build(self, state: Nest) -> Stages:
        """Traces the model once for each structure of state."""
        known = self._model.event_shapes() is not None or state is None
        key = "" if known else repr(map_structure(lambda x: f"{x.shape[1:]} {x.dtype}", state))
        if key not in self._built:
            options = self._settings, self._replicas, self._kernel, self._derived_fn, self._jit_compile
            stages = Stages(self._model, state, *options)
            if stages.target.dtype == tf.float32 and rounds_products():
                warnings.warn(
                    "Matrix products in float32 are being rounded to fewer bits, which distorts every chain alike. "
                    "Turn off `auto_mixed_precision` and any environment variable that forces TF32 or bfloat16, or use "
                    "float64.",
                    ConvergenceWarning,
                    stacklevel=4,
                )
            self._built[key] = stages
        return self._built[key]


def sample(model: Any, start_points: Nest = None, *, seed: Any = None, **options: Any) -> Result:
    """`Sampler(model, **options).run(start_points, seed=seed)`. To compile once for many runs, keep a `Sampler`."""
    return Sampler(model, **options).run(start_points, seed=seed)
