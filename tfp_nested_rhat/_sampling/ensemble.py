"""All the chains, and the one compiled function that advances them."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat import _moments
from tfp_nested_rhat._internals import get_innermost
from tfp_nested_rhat._nests import Nest, by_name, join_columns, variable_names
from tfp_nested_rhat._sampling.kernel import ALWAYS_ADAPT
from tfp_nested_rhat._sampling.model import call
from tfp_nested_rhat._sampling.starts import check_start_points, draw_start_points
from tfp_nested_rhat._sampling.target import Target
from tfp_nested_rhat._superchains import init_superchains

# The energy error that Stan and TFP's NUTS call a divergence.
_DIVERGENCE = 1000.0


class Tally(NamedTuple):
    """What each chain has done since the tally was last cleared. Every tensor but the count starts `[chains]`."""

    moments: _moments.Moments
    """Of the monitored quantities at the end of each window, as columns, with the log density last."""
    divergences: tf.Tensor


class Chains(NamedTuple):
    position: tf.Tensor
    """`[chains, D]`, unconstrained."""
    kernel_results: Any
    idle_steps: tf.Tensor
    """`[chains]`: steps since the last move."""
    gradient_evals: tf.Tensor
    """`[chains]`."""
    tally: Tally


class Draw(NamedTuple):
    state: Nest
    derived: dict[str, tf.Tensor]
    stats: dict[str, tf.Tensor]
    """Per chain, under ArviZ's names."""


class Origin(NamedTuple):
    """Where a run began. It identifies the model and data when the run is continued."""

    points: tf.Tensor
    """`[K, D]`."""
    log_prob: tf.Tensor
    """`[K]`."""


class Ensemble:
    """Traces each function once, and then serves any number of runs."""

    def __init__(
        self,
        target: Target,
        make_kernel: Callable[..., tfp.mcmc.TransitionKernel],
        derived_fn: Callable[..., Mapping[str, tf.Tensor]] | None,
        num_superchains: int,
        num_subchains: int,
        jit_compile: bool,
    ) -> None:
        self.target, self._derived_fn, self._num_subchains = target, derived_fn, num_subchains
        self._make_kernel = functools.partial(make_kernel, target_log_prob_fn=target.log_prob)
        self._jit_compile, self._has_run = jit_compile, False
        points = tf.TensorSpec([num_superchains, target.size], target.dtype)
        self._start = tf.function(self._trace_start, autograph=False).get_concrete_function(points)
        self._unconstrain = tf.function(target.unconstrain, autograph=False)
        self._draw_start_points = tf.function(lambda s: draw_start_points(target, num_superchains, s), autograph=False)
        self.chains_like, self.draw_like = tf.nest.map_structure(
            tf.TensorSpec.from_tensor, self._start.structured_outputs[:2], expand_composites=True
        )
        self._advance = self._compile()

    def start(self, start_points: Nest, seed: np.ndarray) -> tuple[Chains, Draw, Origin]:
        """Chains at the given points, or at default ones."""
        given = start_points is not None
        points = self._unconstrain(start_points) if given else self._draw_start_points(tf.constant(seed))
        chains, draw, log_prob = self._start(points)
        check_start_points(points.numpy(), log_prob.numpy(), given)
        return chains, draw, self._origin(points)

    def _origin(self, points: tf.Tensor) -> Origin:
        return Origin(points, self.target.probe(init_superchains(points, self._num_subchains))[:: self._num_subchains])

    def check_fits(self, chains: Chains, origin: Origin) -> None:
        """Refuses chains from another design, kernel or density."""
        found, expected = (tf.nest.flatten(x, expand_composites=True) for x in (chains, self.chains_like))
        if len(found) != len(expected) or not all(map(tf.TensorSpec.is_compatible_with, expected, found)):
            raise ValueError(
                f"`resume` has chains of shape {chains.position.shape}, and this sampler's are "
                f"{self.chains_like.position.shape} or use another kernel. Keep the model, design and `derived_fn`."
            )
        now, log_prob = self._origin(origin.points).log_prob, origin.log_prob
        if not np.allclose(now, log_prob, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise ValueError(
                f"The log density at the starts of `resume` has changed by up to {np.nanmax(abs(now - log_prob)):.3g}, "
                "so the model or its data differ. Start a new run."
            )

    def advance(
        self, chains: Chains, seed: np.ndarray, first_step: int, num_steps: int, adapt_until: int, clear: bool
    ) -> tuple[Chains, Draw]:
        """Takes `num_steps` steps and tallies the last, after emptying the tally if `clear`."""
        flat = tf.nest.flatten(chains, expand_composites=True)
        args = *flat, tf.constant([*seed, first_step, num_steps, adapt_until, int(clear)], tf.int32)
        try:
            flat, draw = self._advance(*args)
        except tf.errors.OpError as error:
            if self._has_run or not self._jit_compile:
                raise
            self._jit_compile = False
            self._advance = self._compile()
            flat, draw = self._advance(*args)
            warnings.warn(
                "XLA could not compile the model, so it runs without, and more slowly. Pass `jit_compile=False` to "
                f"skip the attempt. XLA said: {error.message.strip().splitlines()[-1][:300]}",
                stacklevel=2,
            )
        self._has_run = True
        return tf.nest.pack_sequence_as(self.chains_like, flat, expand_composites=True), draw

    def _compile(self) -> Callable[..., tuple[list[tf.Tensor], Draw]]:
        """Flat arguments and a concrete function, because binding a deep nest costs as much as a step."""
        flat = tf.nest.flatten(self.chains_like, expand_composites=True)
        function = tf.function(self._trace_advance, autograph=False, jit_compile=self._jit_compile)
        return function.get_concrete_function(*flat, tf.TensorSpec([6], tf.int32))

    def _trace_start(self, points: tf.Tensor) -> tuple[Chains, Draw, tf.Tensor]:
        position = init_superchains(points, self._num_subchains)
        results = self._make_kernel(num_adaptation_steps=ALWAYS_ADAPT).bootstrap_results(position)
        draw = self._observe(position, results)
        zeros = tf.zeros(position.shape[:1], tf.int32)
        tally = Tally(_moments.no_draws(_columns(draw)), zeros)
        log_prob = draw.stats["lp"]
        for gradient in tf.nest.flatten(_find(results, "grads_target_log_prob", default=[])):
            broken = tf.math.is_finite(log_prob) & ~tf.reduce_all(tf.math.is_finite(gradient), axis=1)
            log_prob = tf.where(broken, tf.constant(np.nan, log_prob.dtype), log_prob)
        return Chains(position, results, zeros, zeros, tally), draw, log_prob

    def _trace_advance(self, *args: tf.Tensor) -> tuple[list[tf.Tensor], Draw]:
        *flat, plan = args
        chains = tf.nest.pack_sequence_as(self.chains_like, flat, expand_composites=True)
        seed, (first_step, num_steps, adapt_until, clear) = plan[:2], tf.unstack(plan[2:])
        kernel = self._make_kernel(num_adaptation_steps=adapt_until)
        chains = chains._replace(
            kernel_results=_set_adaptation_steps(chains.kernel_results, adapt_until),
            tally=tf.nest.map_structure(lambda x: tf.where(clear > 0, tf.zeros_like(x), x), chains.tally),
        )

        def one_step(step: tf.Tensor, chains: Chains) -> tuple[tf.Tensor, Chains]:
            # A seed that depends on the step alone makes the draws independent of how a run is cut into windows.
            step_seed = tf.random.experimental.stateless_fold_in(seed, step, alg="philox")
            position, results = kernel.one_step(chains.position, chains.kernel_results, seed=step_seed)
            stats = _stats(results)
            return step + 1, Chains(
                position,
                results,
                tf.where(tf.reduce_any(position != chains.position, axis=1), 0, chains.idle_steps + 1),
                chains.gradient_evals + stats["n_steps"],
                chains.tally._replace(divergences=chains.tally.divergences + tf.cast(stats["diverging"], tf.int32)),
            )

        _, chains = tf.while_loop(lambda step, _: step < first_step + num_steps, one_step, (first_step, chains))
        draw = self._observe(chains.position, chains.kernel_results)
        tally = chains.tally._replace(moments=_moments.add_draw(chains.tally.moments, _columns(draw)))
        return tf.nest.flatten(chains._replace(tally=tally), expand_composites=True), draw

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
        return Draw(state, derived, _stats(results))


def monitored(draw: Draw) -> Nest:
    """The quantities that a run diagnoses: the state, or a dict of its variables and the derived ones."""
    if not draw.derived:
        return draw.state
    return by_name(draw.state) | draw.derived


def _columns(draw: Draw) -> tf.Tensor:
    parts = [*tf.nest.flatten(monitored(draw)), draw.stats["lp"]]
    return join_columns([tf.cast(part, _moments.working_dtype(part.dtype)) for part in parts], 1)


def _find(results: Any, name: str, default: Any = None) -> Any:
    return get_innermost(results, name, default=default)


def _stats(results: Any) -> dict[str, tf.Tensor]:
    """What the last step did, read from the results of any of TFP's kernels."""
    log_prob = _find(results, "target_log_prob")
    if log_prob is None:
        raise ValueError(f"`kernel` has results without a `target_log_prob`: {type(results).__name__}. Add that field.")
    log_ratio = _find(results, "log_accept_ratio", default=tf.zeros_like(log_prob))
    uses_gradient = _find(results, "grads_target_log_prob") is not None
    num_steps = _find(results, "leapfrogs_taken", default=_find(results, "num_leapfrog_steps", int(uses_gradient)))
    step_size = tf.nest.flatten(_find(results, "step_size", default=np.nan))[0]
    return {
        "lp": log_prob,
        "acceptance_rate": tf.where(log_ratio > -np.inf, tf.exp(tf.minimum(log_ratio, 0)), tf.zeros_like(log_ratio)),
        "diverging": _find(results, "has_divergence", default=~(log_ratio > -_DIVERGENCE) & uses_gradient),
        "n_steps": tf.broadcast_to(tf.cast(num_steps, tf.int32), log_prob.shape),
        "step_size": tf.fill(log_prob.shape, tf.cast(tf.reduce_mean(step_size), log_prob.dtype)),
    }


def _set_adaptation_steps(results: Any, num_steps: tf.Tensor) -> Any:
    """Some of TFP's kernels read `num_adaptation_steps` from their results, not from their arguments."""
    if hasattr(results, "num_adaptation_steps"):
        results = results._replace(num_adaptation_steps=num_steps)
    if hasattr(results, "inner_results"):
        results = results._replace(inner_results=_set_adaptation_steps(results.inner_results, num_steps))
    return results
