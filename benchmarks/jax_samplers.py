"""The peers. Each builds a function from a seed to unconstrained `[chains, draws, size]`."""

import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import nutpie
import optax
from blackjax.adaptation.laps import laps
from nutpie.compiled_pyfunc import from_pyfunc

ENSEMBLE_SIZE = 64


def numpyro_nuts(density, num_draws, num_warmup):
    """One chain to a core, compiled whole. Its regularizer is off, since it swamps any variance under 1e-5."""

    @jax.pmap
    def chain(key, start):
        kernel = numpyro.infer.NUTS(
            potential_fn=lambda x: -density.log_prob(x), dense_mass=True, regularize_mass_matrix=False
        )
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=num_warmup, num_samples=num_draws, progress_bar=False)
        mcmc.run(key, init_params=start)
        return mcmc.get_samples()

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), jax.device_count())
        return np.asarray(chain(keys, density.starts(seed, len(keys))))

    return run


def nutpie_low_rank(density, num_draws, num_warmup):
    """Through `from_pyfunc`, as its own JAX backend does, so each gradient is a call from Python.

    Those calls hold the interpreter lock, so a second core gains nothing.
    """
    joined = jax.jit(lambda x: jnp.append(*jax.value_and_grad(density.log_prob)(x)))

    def value_and_gradient(x):
        both = np.asarray(joined(x))
        return float(both[0]), both[1:]

    model = from_pyfunc(
        density.size,
        lambda: value_and_gradient,
        lambda *seeds: lambda x: {"x": x},
        [np.dtype(float)],
        [(density.size,)],
        ["x"],
        make_initial_point_fn=lambda seed: density.starts(seed, 1)[0],
    )
    options = {"low_rank_modified_mass_matrix": True, "progress_bar": False, "save_warmup": False}

    def run(seed):
        trace = nutpie.sample(model, tune=num_warmup, draws=num_draws, chains=2, cores=1, seed=seed, **options)
        return trace.posterior["x"].values

    return run


def blackjax_laps(density, num_draws=64, num_warmup=2000):
    """Its unadjusted phase takes `num_warmup` steps at most. The first adjusted draws, which tune, are dropped.

    It cannot be compiled whole, and compiles its stages anew on every call. So it also returns their time to run.
    """
    mesh, num_dropped, gradients_per_draw = jax.sharding.Mesh(jax.devices(), "chains"), 20, 30

    def run(seed):
        running = []

        def compiled_shard_map(fn, **options):
            """Left alone, the stages run one operation at a time, which is slower."""

            def call(*args):
                compiled = jax.jit(jax.shard_map(fn, check_vma=False, **options)).lower(*args).compile()
                start = time.perf_counter()
                result = jax.block_until_ready(compiled(*args))
                running.append(time.perf_counter() - start)
                return result

            return call

        with mock.patch("blackjax.eca.shard_map", compiled_shard_map):
            info, *_ = laps(
                density.log_prob,
                lambda key: jax.random.uniform(key, (density.size,), minval=-2, maxval=2),
                density.size,
                num_warmup,
                (num_dropped + num_draws) * gradients_per_draw,
                ENSEMBLE_SIZE,
                mesh,
                jax.random.key(seed),
                all_chains_info=lambda x: jax.lax.all_gather(x, "chains"),
            )
        draws = np.asarray(info["phase_2"]["all_chains_info"])[num_dropped:]
        return draws.reshape(num_draws, ENSEMBLE_SIZE, -1).swapaxes(0, 1), sum(running)

    return run


def blackjax_chees(density, num_draws, num_warmup, lbfgs_steps=0):
    """With its diagonal metric, the only one that it learns, and the optimizer of the ChEES paper.

    Far from a narrow posterior some chains stick, and spoil the metric. Steps of L-BFGS, on the clock, prevent that.
    """

    def loss(x):
        return -density.log_prob(x)

    def approach(start):
        lbfgs = optax.lbfgs()

        def step(_, carry):
            x, state = carry
            value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
            move, state = lbfgs.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
            return x + move, state

        end, _ = jax.lax.fori_loop(0, lbfgs_steps, step, (start, lbfgs.init(start)))
        return jnp.where(loss(end) < loss(start), end, start)

    @jax.jit
    def chains(key, starts):
        warmup = blackjax.chees_adaptation(
            density.log_prob,
            ENSEMBLE_SIZE,
            mass_matrix_estimation="diagonal",
            adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
        )
        warmup_key, key = jax.random.split(key)
        starts = jax.vmap(approach)(starts) if lbfgs_steps else starts
        optimizer = optax.adam(0.025, b1=0, b2=0.95)
        (states, tuning), _ = warmup.run(warmup_key, starts, 0.1, optimizer, num_warmup, max_sampling_steps=num_draws)

        def step(states, keys):
            states, _ = jax.vmap(blackjax.dhmc(density.log_prob, **tuning).step)(keys, states)
            return states, states.position

        return jax.lax.scan(step, states, jax.random.split(key, (num_draws, ENSEMBLE_SIZE)))[1].swapaxes(0, 1)

    return lambda seed: np.asarray(chains(jax.random.key(seed), density.starts(seed, ENSEMBLE_SIZE)))


class Peer(NamedTuple):
    """One whose pilot chooses its warmup and its number of draws."""

    build: Callable
    warmups: list[dict]
    """The options to try, cheapest first."""
    num_pilot_draws: int


PEERS = {
    "numpyro": Peer(numpyro_nuts, [{"num_warmup": 300}, {"num_warmup": 1000}], 1000),
    "nutpie": Peer(nutpie_low_rank, [{"num_warmup": 300}, {"num_warmup": 1000}], 1000),
    "chees": Peer(blackjax_chees, [{"num_warmup": 300}, {"num_warmup": 300, "lbfgs_steps": 100}], 100),
}
