"""One replica's chains, and the compiled function that advances them with no communication."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat import _moments
from tfp_nested_rhat._nests import Nest, by_name, join_columns, variable_names
from tfp_nested_rhat._sampling import user_kernel
from tfp_nested_rhat._sampling.kernel import ALWAYS_ADAPT
from tfp_nested_rhat._sampling.model import call
from tfp_nested_rhat._sampling.target import Target
from tfp_nested_rhat._superchains import init_superchains

# An odd multiplier spreads replica numbers over the seed's bits.
_REPLICA_SALT = 0x61C88647


class Tally(NamedTuple):
    """What each chain has done since the tally was last cleared. Every tensor but the count starts `[chains]`."""

    moments: _moments.Moments
    """Of the monitored quantities at the end of each window, as columns, with the log density last."""
    divergences: tf.Tensor


class Draw(NamedTuple):
    state: Nest
    derived: dict[str, tf.Tensor]
    stats: dict[str, tf.Tensor]
    """Per chain, under ArviZ's names."""


class Shard(NamedTuple):
    position: tf.Tensor
    """`[chains, D]`, unconstrained."""
    kernel_results: Any
    idle_steps: tf.Tensor
    """`[chains]`: steps since the last move."""
    gradient_evals: tf.Tensor
    """`[chains]`."""
    tally: Tally
    draw: Draw
    """The position, as users see it."""


class Window:
    """Traces each function once, and then serves any number of runs."""

    def __init__(
        self,
        target: Target,
        make_kernel: Callable[..., tfp.mcmc.TransitionKernel],
        derived_fn: Callable[..., Mapping[str, tf.Tensor]] | None,
        num_subchains: int,
    ) -> None:
        self.target, self._derived_fn, self._num_subchains = target, derived_fn, num_subchains
        self._make_kernel = lambda **steps: user_kernel.prepare(
            make_kernel(target_log_prob_fn=target.log_prob, **steps)
        )
        points = tf.TensorSpec([target.num_chains // num_subchains, target.size], target.dtype)
        self.start = tf.function(self._start, autograph=False).get_concrete_function(points)
        self.shard_like: Shard = self.start.structured_outputs[0]
        self.uses_gradient = user_kernel.uses_gradient(self.shard_like.kernel_results)

    def compile(self, jit_compile: bool) -> Callable[..., list[tf.Tensor]]:
        """A function of a flat shard and a plan. It is flat because binding a deep nest costs as much as a step."""
        flat = [tf.TensorSpec(x.shape, x.dtype) for x in tf.nest.flatten(self.shard_like, expand_composites=True)]
        function = tf.function(self._advance, autograph=False, jit_compile=jit_compile)
        return function.get_concrete_function(*flat, tf.TensorSpec([7], tf.int32))

    def pack(self, flat: Sequence[tf.Tensor]) -> Shard:
        return tf.nest.pack_sequence_as(self.shard_like, list(flat), expand_composites=True)

    def _start(self, points: tf.Tensor) -> tuple[Shard, tf.Tensor]:
        """Also returns the log densities."""
        position = init_superchains(points, self._num_subchains)
        kernel = self._make_kernel(num_adaptation_steps=ALWAYS_ADAPT)
        self.is_calibrated = kernel.is_calibrated
        results = kernel.bootstrap_results(position)
        draw = self._observe(position, results)
        zeros = tf.zeros(position.shape[:1], tf.int32)
        log_prob = draw.stats["lp"]
        return Shard(position, results, zeros, zeros, Tally(_moments.no_draws(_columns(draw)), zeros), draw), log_prob

    def _advance(self, *arguments: tf.Tensor) -> list[tf.Tensor]:
        shard, plan = self.pack(arguments[:-1]), arguments[-1]
        replica, first_step, num_steps, adapt_until, clear = tf.unstack(plan[2:])
        seed = tf.bitwise.bitwise_xor(plan[:2], replica * _REPLICA_SALT)
        kernel = self._make_kernel(num_adaptation_steps=adapt_until)
        adapting = adapt_until == ALWAYS_ADAPT
        shard = shard._replace(
            kernel_results=user_kernel.forget_variances(shard.kernel_results, adapting),
            tally=tf.nest.map_structure(lambda x: tf.where(clear > 0, tf.zeros_like(x), x), shard.tally),
        )

        def one_step(step: tf.Tensor, shard: Shard) -> tuple[tf.Tensor, Shard]:
            # A seed that depends on the step alone makes the draws independent of where a run was stopped.
            step_seed = tf.random.experimental.stateless_fold_in(seed, step, alg="philox")
            position, results = user_kernel.one_step(kernel, shard.position, shard.kernel_results, adapting, step_seed)
            stats = user_kernel.stats(results)
            return step + 1, shard._replace(
                position=position,
                kernel_results=results,
                idle_steps=tf.where(tf.reduce_any(position != shard.position, axis=1), 0, shard.idle_steps + 1),
                gradient_evals=shard.gradient_evals + stats["n_steps"],
                tally=shard.tally._replace(divergences=shard.tally.divergences + tf.cast(stats["diverging"], tf.int32)),
            )

        _, shard = tf.while_loop(lambda step, _: step < first_step + num_steps, one_step, (first_step, shard))
        draw = self._observe(shard.position, shard.kernel_results)
        tally = shard.tally._replace(moments=_moments.add_draw(shard.tally.moments, _columns(draw)))
        return tf.nest.flatten(shard._replace(tally=tally, draw=draw), expand_composites=True)

    def _observe(self, position: tf.Tensor, results: Any) -> Draw:
        state = self.target.constrain(position)
        derived = {} if self._derived_fn is None else call(self._derived_fn, state)
        if not isinstance(derived, Mapping):
            raise ValueError(f"`derived_fn` returned a {type(derived).__name__}. Return a dict of named tensors.")
        derived = {name: tf.convert_to_tensor(value) for name, value in derived.items()}
        for name, value in derived.items():
            if name in variable_names(state):
                raise ValueError(f"`derived_fn` returned {name!r}, which names a parameter. Choose another name.")
            if value.shape[:1] != position.shape[:1] or not value.shape.is_fully_defined():
                raise ValueError(
                    f"`derived_fn` returned {name!r} with shape {value.shape} for {position.shape[0]} chains. Keep the "
                    "chain axis first, and give it a static shape."
                )
        return Draw(state, derived, user_kernel.stats(results))


def monitored(draw: Draw) -> Nest:
    """The quantities that a run diagnoses: the state, or a dict of its variables and the derived ones."""
    if not draw.derived:
        return draw.state
    return by_name(draw.state) | draw.derived


def _columns(draw: Draw) -> tf.Tensor:
    parts = [*tf.nest.flatten(monitored(draw)), draw.stats["lp"]]
    return join_columns([tf.cast(part, _moments.working_dtype(part.dtype)) for part in parts], 1)
