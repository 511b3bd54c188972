"""All the chains of a run. Each replica holds whole superchains, and they meet only between windows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._graphs import traced
from tfp_nested_rhat._moments import Moments
from tfp_nested_rhat._nests import Nest, path_names
from tfp_nested_rhat._replicas import Replicas
from tfp_nested_rhat._sampling.compiling import Compiled
from tfp_nested_rhat._sampling.origin import Origin
from tfp_nested_rhat._sampling.starts import check_start_points, draw_start_points
from tfp_nested_rhat._sampling.window import Draw, Shard, Window

# Replicas agree on the least of these, so that no chain is left behind, and on the mean of any other tuning.
_CAUTIOUS = ("step_size", "new_step_size", "max_trajectory_length")

Shards = tuple[Shard, ...]
"""One for each of this worker's replicas."""


class Summary(NamedTuple):
    """All that a check needs, for all chains. Its size does not depend on the number of steps or draws."""

    moments: Moments
    snapshot: tf.Tensor
    """`[chains, D + 1]`: the coordinates and the log density. A constrained value could hide a drift by saturating."""
    divergences: tf.Tensor
    idle_steps: tf.Tensor
    gradient_evals: tf.Tensor
    step_size: tf.Tensor
    acceptance_rate: tf.Tensor


class Ensemble:
    def __init__(self, window: Window, replicas: Replicas, num_superchains: int, jit_compile: bool) -> None:
        self.window, self.replicas = window, replicas
        self._advance = Compiled(lambda jit: replicas.on_each(window.compile(jit)), jit_compile)
        target = window.target
        self._unconstrain = traced(target.unconstrain)
        self._draw_start_points = traced(lambda seed: draw_start_points(target, num_superchains, seed))
        self._tuning = {
            i: name.endswith(_CAUTIOUS)
            for i, (name, x) in enumerate(zip(path_names(window.shard_like), _flat(window.shard_like), strict=True))
            if name.startswith("kernel_results")
            and x.dtype.is_floating
            # The scales have one entry per coordinate, and there may be as many of those as chains.
            and (x.shape[:1] != [target.num_chains] or name == "kernel_results/scale")
        }

    def start(self, start_points: Nest, seed: np.ndarray) -> tuple[Shards, Origin]:
        """Chains at the given points, or at default ones."""
        given = start_points is not None
        points = self._unconstrain(start_points) if given else self._draw_start_points(tf.constant(seed))
        mine = [tf.split(points, self.replicas.count)[i] for i in self.replicas.local_ids]
        shards, log_probs = zip(*map(self.window.start, mine), strict=True)
        points = self.replicas.gather(mine)
        log_prob = self.replicas.gather(log_probs).numpy().reshape(len(points), -1)
        origin = self.origin(points)
        if self.window.uses_gradient:
            log_prob[~np.isfinite(self.window.target.evaluate(points.numpy())[1]).all(axis=1)] = np.nan
        check_start_points(points.numpy(), log_prob, given)
        return self.agree_on_tuning(shards), origin

    def origin(self, points: tf.Tensor) -> Origin:
        batch = tf.gather(points, np.arange(self.window.target.num_chains) % len(points))
        self.window.target.probe(batch)
        return Origin.measure(self.window.target, points)

    def check_fits(self, shards: Shards, origin: Origin) -> None:
        """Refuses chains from another model, kernel or strategy."""
        found, expected = ([(x.shape, x.dtype) for x in _flat(s)] for s in (shards[0], self.window.shard_like))
        if found != expected:
            raise ValueError(
                f"`resume` has chains of shape {shards[0].position.shape} on each replica, and this sampler's are "
                f"{self.window.shard_like.position.shape} or differ otherwise. Keep the model, `kernel`, `derived_fn` "
                "and `strategy`."
            )
        if change := self.origin(origin.points).change_from(origin):
            raise ValueError(f"`resume` cannot be continued: {change}. Start a new run.")

    def advance(
        self, shards: Shards, seed: np.ndarray, first_step: int, num_steps: int, adapt_until: int, clear: bool
    ) -> Shards:
        """Takes `num_steps` steps and tallies the last, after emptying the tally if `clear`. Nothing is exchanged."""
        arguments = [
            [*_flat(shard), tf.constant([*seed, i, first_step, num_steps, adapt_until, int(clear)], tf.int32)]
            for i, shard in zip(self.replicas.local_ids, shards, strict=True)
        ]
        return tuple(map(self.window.pack, self._advance(arguments)))

    def agree_on_tuning(self, shards: Shards) -> Shards:
        """Gives all replicas the same values in those kernel results that do not belong to a chain."""
        if self.replicas.count == 1 or not self._tuning:
            return shards
        flats = list(map(_flat, shards))
        tunings = self.replicas.gather([{i: flat[i][None] for i in self._tuning} for flat in flats])
        agreed = {i: (tf.reduce_min if least else tf.reduce_mean)(tunings[i], 0) for i, least in self._tuning.items()}
        return tuple(self.window.pack([agreed.get(i, x) for i, x in enumerate(flat)]) for flat in flats)

    def summarize(self, shards: Shards) -> Summary:
        def per_chain(shard: Shard) -> list[tf.Tensor]:
            stats = shard.draw.stats
            snapshot = tf.concat([shard.position, tf.cast(stats["lp"], shard.position.dtype)[:, None]], axis=1)
            counts = shard.tally.divergences, shard.idle_steps, shard.gradient_evals
            return [*shard.tally.moments[1:], snapshot, *counts, stats["step_size"], stats["acceptance_rate"]]

        parts = self.replicas.gather(list(map(per_chain, shards)))
        return Summary(Moments(shards[0].tally.moments.count, *parts[:3]), *parts[3:])

    def gather_draws(self, blocks: Sequence[Sequence[Draw]]) -> Draw:
        """Joins blocks of `[draws, chains, ...]`, each with one entry per local replica, into all the draws."""

        def swap(draw: Draw) -> Draw:
            return tf.nest.map_structure(lambda x: tf.transpose(x, [1, 0, *range(2, x.shape.rank)]), draw)

        whole = [
            block[0] if self.replicas.count == 1 else swap(self.replicas.gather(list(map(swap, block))))
            for block in blocks
        ]
        return tf.nest.map_structure(lambda *x: tf.concat(x, axis=0), *whole)


def _flat(shard: Shard) -> list[tf.Tensor]:
    return tf.nest.flatten(shard, expand_composites=True)
