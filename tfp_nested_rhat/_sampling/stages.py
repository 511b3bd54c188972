"""The stages of a run. Each takes a `Run`, does one window of work, and returns the next `Run`."""

import math

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._nests import Nest
from tfp_nested_rhat._sampling import stopping
from tfp_nested_rhat._sampling.ensemble import Ensemble, Shards
from tfp_nested_rhat._sampling.judge import Judge, min_ess
from tfp_nested_rhat._sampling.kernel import ALWAYS_ADAPT
from tfp_nested_rhat._sampling.run import Anchor, Run, Stage
from tfp_nested_rhat._sampling.settings import Settings

_MAX_DRAWS_PER_WINDOW = 50
# Aiming a little past `target_ess` usually saves another look.
_ESS_HEADROOM = 1.05


class Stages:
    def __init__(self, ensemble: Ensemble, settings: Settings) -> None:
        self.ensemble, self._settings = ensemble, settings
        self.judge = Judge(ensemble.window, settings)
        draw = tf.nest.flatten(ensemble.window.shard_like.draw)
        size = ensemble.replicas.count * sum(x.shape.num_elements() * x.dtype.size for x in draw)
        settings.check_memory(size)
        limit = min(settings.max_num_results, settings.draws_that_fit(size))
        self._max_draws = int(ensemble.replicas.share(limit).min())

    def start(self, start_points: Nest, seed: np.ndarray) -> Run:
        shards, origin = self.ensemble.start(start_points, seed)
        summary = self.ensemble.summarize(shards)
        return Run(self._settings, seed, origin, shards, summary, warmup_limit=self._settings.warmup_budget)

    def next(self, run: Run) -> Run:
        run = run._replace(num_windows=run.num_windows + 1)
        if run.stage is Stage.ADAPTING:
            return self._adapt(run) if self._settings.num_warmup_steps is None else self._adapt_for_fixed_length(run)
        return self._settle(run) if run.stage is Stage.SETTLING else self._draw(run)

    def reopen(self, run: Run) -> Run:
        """Gives a finished run more to do: more draws if it converged, and otherwise more warmup."""
        self._settings.check_same_design(run.settings, "`resume`")
        self.ensemble.check_fits(run.shards, run.origin)
        old, new = run.settings, self._settings
        run = run._replace(settings=new)
        same_warmup = (old.num_warmup_steps, old.warmup_budget) == (new.num_warmup_steps, new.warmup_budget)
        if run.stage is not Stage.DONE and same_warmup:
            return run
        run = run._replace(warmup_limit=run.num_warmup_steps + new.warmup_budget)
        if run.stage is not Stage.DONE:
            return self._back_to_warmup(run._replace(anchor=None))
        if run.confirmed and run.history[-1].passed:
            return run._replace(stage=Stage.DRAWING, draws_wanted=run.num_draws + self._settings.num_results)
        return self._back_to_warmup(run)

    def _adapt(self, run: Run) -> Run:
        """Warms up until the checks have passed for long enough, and the ensemble has stayed put meanwhile."""
        run = self._adapt_to(run, run.warmup_limit - 1)
        if run.stage is not Stage.ADAPTING:
            return run
        check = run.history[-1]
        if stopping.clearly_failed(check, self._settings.alpha):
            return run._replace(anchor=None, drifting=())
        if not check.passed:
            return run
        if run.anchor is None:
            return _anchored(run)
        has_margin = stopping.margin_share(run.history[run.anchor.check_index :]) >= 1
        run, drifting = self.judge.test_drift(run, run.anchor.snapshot)
        if drifting:
            return _anchored(run)._replace(drifting=drifting)
        return _frozen(run)._replace(confirmed=True, drifting=()) if has_margin else run

    def _adapt_for_fixed_length(self, run: Run) -> Run:
        """Adapts for nine tenths of the warmup. The draws will be compared with the ensemble at half way."""
        budget = self._settings.warmup_budget
        halfway = run.warmup_limit - math.ceil(budget / 2)
        if run.anchor is None:
            return self._adapt_to(run, halfway) if run.num_warmup_steps < halfway else _anchored(run)
        return self._adapt_to(run, run.warmup_limit - math.ceil(budget / 10))

    def _adapt_to(self, run: Run, last_step: int) -> Run:
        num_steps = min(stopping.window_length(run.history), last_step - run.num_warmup_steps)
        if num_steps <= 0:
            return _frozen(run)
        return self.judge.check(self._warm(run, num_steps))

    def _settle(self, run: Run) -> Run:
        num_steps = run.warmup_limit - run.num_warmup_steps
        if self._settings.num_warmup_steps is None:
            num_steps = min(num_steps, stopping.window_length(run.history))
        run = self._warm(run, num_steps)
        return run._replace(stage=Stage.DRAWING, draws_wanted=max(run.draws_wanted, self._settings.num_results))

    def _draw(self, run: Run) -> Run:
        if run.num_draws < run.draws_wanted:
            return self._collect(run, min(run.draws_wanted - run.num_draws, _MAX_DRAWS_PER_WINDOW))
        run, settings = self.judge.check(run), self._settings
        check = run.history[-1]
        if settings.num_warmup_steps is not None and run.anchor is not None:
            run, drifting = self.judge.test_drift(run, run.anchor.snapshot)
            run = run._replace(confirmed=not drifting, drifting=drifting, anchor=None)

        failed = stopping.clearly_failed(check, settings.alpha)
        hopeful = run.confirmed and not (failed and settings.testable)
        if settings.target_ess and run.diagnosis is not None and hopeful and run.num_draws < self._max_draws:
            shortfall = settings.target_ess / min_ess(run.diagnosis)
            if shortfall > 1:
                wanted = math.ceil(run.num_draws * min(shortfall * _ESS_HEADROOM, 10))
                return run._replace(draws_wanted=min(wanted, self._max_draws))
        if check.passed or settings.num_warmup_steps is not None or run.num_warmup_steps >= run.warmup_limit:
            return run._replace(stage=Stage.DONE)
        return self._back_to_warmup(run._replace(anchor=None) if failed else run)

    def _back_to_warmup(self, run: Run) -> Run:
        anchor = run.anchor if self._settings.num_warmup_steps is None else None
        return run._replace(stage=Stage.ADAPTING, anchor=anchor, confirmed=False, num_draws=0, draws=(), diagnosis=None)

    def _collect(self, run: Run, num_draws: int) -> Run:
        shards, kept = run.shards, []
        for i in range(num_draws):
            step, first = run.num_steps + i, run.num_draws + i == 0
            shards = self.ensemble.advance(shards, run.seed, step, 1, _adapt_until(run), clear=first)
            if self._settings.keep_draws:
                kept.append(tf.nest.map_structure(np.asarray, tuple(shard.draw for shard in shards)))
        with tf.device("CPU:0"):
            block = [tf.nest.map_structure(lambda *x: tf.constant(np.stack(x)), *kept)] if kept else []
        run = self._moved(run, shards, num_draws)
        return run._replace(num_draws=run.num_draws + num_draws, draws=(*run.draws, *block), diagnosis=None)

    def _warm(self, run: Run, num_steps: int) -> Run:
        shards = self.ensemble.advance(run.shards, run.seed, run.num_steps, num_steps, _adapt_until(run), clear=True)
        run = self._moved(run, self.ensemble.agree_on_tuning(shards), num_steps)
        return run._replace(num_warmup_steps=run.num_warmup_steps + num_steps)

    def _moved(self, run: Run, shards: Shards, num_steps: int) -> Run:
        return run._replace(shards=shards, summary=self.ensemble.summarize(shards), num_steps=run.num_steps + num_steps)


def _adapt_until(run: Run) -> int:
    # Dual averaging needs one last step to switch to its averaged step size.
    return ALWAYS_ADAPT if run.stage is Stage.ADAPTING else run.frozen_at + 1


def _anchored(run: Run) -> Run:
    return run._replace(anchor=Anchor(len(run.history) - 1, run.summary.snapshot))


def _frozen(run: Run) -> Run:
    return run._replace(stage=Stage.SETTLING, frozen_at=run.num_steps)
