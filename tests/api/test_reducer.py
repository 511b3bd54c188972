"""The reducer inside TFP's drivers."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import assert_same_rhat, disagreeing_draws, fold, oracle

import tfp_nested_rhat as nr

mcmc = tfp.experimental.mcmc
K, M = 4, 3


def log_prob(x):
    return -0.5 * tf.reduce_sum(x**2, axis=-1)


def start(dtype=np.float64):
    return nr.init_superchains(np.random.default_rng(0).uniform(0.5, 3, size=(K, 2)).astype(dtype), M)


def sample_chain(kernel, reducer, state, num_results=4, trace_fn=None, **options):
    draws, trace, results = tfp.mcmc.sample_chain(
        num_results,
        state,
        kernel=mcmc.WithReductions(kernel, reducer),
        trace_fn=trace_fn,
        return_final_kernel_results=True,
        seed=[1, 2],
        **options,
    )
    return draws, trace, results.reduction_results


KERNELS = {
    "chees": lambda: nr.chees_hmc(log_prob, 0.5, 3),
    "nuts": lambda: tfp.mcmc.NoUTurnSampler(log_prob, 0.5, max_tree_depth=3),
    "transformed": lambda: tfp.mcmc.TransformedTransitionKernel(nr.chees_hmc(log_prob, 0.1, 3), tfp.bijectors.Exp()),
    "random walk": lambda: tfp.mcmc.RandomWalkMetropolis(log_prob),
}


@pytest.mark.parametrize(
    ("kernel", "mode", "dtype"),
    [(name, "eager", np.float64) for name in KERNELS]
    + [("chees", "graph", np.float32), ("chees", "xla", np.float32)]
    + [pytest.param("chees", "xla", np.float64, marks=pytest.mark.slow)],
)
def test_any_kernel_in_sample_chain(kernel, mode, dtype):
    steps = {"num_burnin_steps": 3, "num_steps_between_results": 1}
    reducer = nr.NestedRhatReducer(K, **steps)

    def run(state):
        draws, _, reduced = sample_chain(KERNELS[kernel](), reducer, state, **steps)
        return draws, reducer.finalize(reduced)

    draws, rhat = (run if mode == "eager" else tf.function(run, jit_compile=mode == "xla"))(start(dtype))
    assert rhat.dtype == dtype
    assert np.isfinite(rhat).all()
    assert_same_rhat(rhat, oracle(draws, K), rtol=1e-5)


@pytest.mark.parametrize(("burnin", "thinning", "n"), [(0, 0, 1), (5, 0, 1), (0, 2, 3), (4, 3, 2)])
def test_counts_the_draws_that_sample_chain_returns(burnin, thinning, n):
    steps = {"num_burnin_steps": burnin, "num_steps_between_results": thinning}
    reducer = nr.NestedRhatReducer(K, **steps)
    draws, _, reduced = sample_chain(tfp.mcmc.HamiltonianMonteCarlo(log_prob, 0.3, 2), reducer, start(), n, **steps)
    assert_same_rhat(reducer.finalize(reduced), oracle(draws, K))


def test_finalized_at_every_step_beside_other_reducers():
    reducers = [nr.NestedRhatReducer(K), mcmc.PotentialScaleReductionReducer()]

    @tf.function(jit_compile=True)
    def run(state):
        kernel = tfp.mcmc.HamiltonianMonteCarlo(log_prob, 0.3, 2)
        return sample_chain(kernel, reducers, state, trace_fn=lambda _, r: reducers[0].finalize(r[0][0]))[:2]

    draws, trace = run(start())
    assert_same_rhat(trace, [oracle(draws[:n], K) for n in range(1, 5)])


def test_sample_fold_with_a_state_of_several_parts():
    kernel = tfp.mcmc.HamiltonianMonteCarlo(lambda x, y: log_prob(x) - y**2, 0.3, 2)
    (rhat, (draws, _)), _, _ = mcmc.sample_fold(
        4,
        [start(), start()[:, 0]],
        kernel=kernel,
        reducer=[nr.NestedRhatReducer(K), mcmc.TracingReducer(lambda state, _: (state, ()), size=4)],
        num_burnin_steps=2,
        num_steps_between_results=1,
        seed=[1, 2],
    )
    assert len(rhat) == 2
    for found, part in zip(rhat, draws, strict=True):
        assert_same_rhat(found, oracle(part, K))


@pytest.mark.slow
@pytest.mark.parametrize("thinning", [0, 2])
def test_sample_snaper_hmc(thinning):
    @tf.function
    def run(state):
        reducer = nr.NestedRhatReducer(K, num_burnin_steps=thinning, num_steps_between_results=thinning)
        result = mcmc.sample_snaper_hmc(
            log_prob, 5, reducer, num_burnin_steps=10, num_steps_between_results=thinning, init_state=state, seed=[1, 2]
        )
        return result.trace[0], result.reduction_results

    draws, rhat = run(start(np.float32))
    assert np.isfinite(rhat).all()
    assert_same_rhat(rhat, oracle(draws, K), rtol=1e-4)


def test_resuming_three_and_three_steps_equals_six():
    draws = disagreeing_draws(6, K, M, [2])
    reducer = nr.NestedRhatReducer(K, num_burnin_steps=1, num_steps_between_results=1)
    state = fold(reducer, draws[3:], fold(reducer, draws[:3]))
    assert_same_rhat(reducer.finalize(state), oracle(draws[1::2], K))


def test_transform_fn_sees_the_state_and_the_kernel_results():
    reducers = [
        nr.NestedRhatReducer(K, transform_fn=lambda x, r: {"lp": r.accepted_results.target_log_prob, "up": x > 1}),
        nr.NestedRhatReducer(K, transform_fn=tf.square),
    ]
    draws, _, reduced = sample_chain(tfp.mcmc.RandomWalkMetropolis(log_prob), reducers, start())
    rhat = reducers[0].finalize(reduced[0])
    assert_same_rhat(rhat["lp"], oracle(log_prob(draws), K))
    assert_same_rhat(rhat["up"], oracle(draws > 1, K), rtol=1e-5)
    assert_same_rhat(reducers[1].finalize(reduced[1]), oracle(draws**2, K))
    with pytest.raises(ValueError, match="from the state alone"):
        reducers[0].initialize(start())


def test_burnin_leaves_no_trace():
    draws = disagreeing_draws(4, K, M)
    draws[0] = np.nan
    reducer = nr.NestedRhatReducer(K, num_burnin_steps=1)
    assert_same_rhat(reducer.finalize(fold(reducer, draws)), oracle(draws[1:], K))


@pytest.mark.parametrize(("burnin", "m"), [(1, 3), (0, 1)])
def test_too_few_draws_give_nan(burnin, m):
    reducer = nr.NestedRhatReducer(K, num_burnin_steps=burnin)
    assert np.isnan(reducer.finalize(fold(reducer, disagreeing_draws(1, K, m))))


def test_state_is_three_times_the_chain_state():
    draws = disagreeing_draws(50, K, M, [10]).astype(np.float32)
    state = fold(nr.NestedRhatReducer(K), draws)
    assert sum(x.numpy().nbytes for x in tf.nest.flatten(state)) == 3 * draws[0].nbytes + 8


def test_bad_input():
    with pytest.raises(ValueError, match="`num_superchains`"):
        nr.NestedRhatReducer(1)
    with pytest.raises(ValueError, match="`num_burnin_steps` must be an integer of at least 0, but is -1"):
        nr.NestedRhatReducer(2, num_burnin_steps=-1)
    with pytest.raises(ValueError, match="chain axes first"):
        nr.NestedRhatReducer(K, transform_fn=lambda x: tf.reduce_sum(x, 0)).initialize(start())
    with pytest.raises(ValueError, match="`step_size`"):
        nr.chees_hmc(log_prob, 0.0, 10)
    reducer = nr.NestedRhatReducer(K)
    with pytest.raises(ValueError, match="one draw at a time"):
        reducer.one_step(start()[:, :1], reducer.initialize(start()))
    with pytest.raises(ValueError, match="one draw at a time"):
        reducer.one_step({"b": start()}, reducer.initialize({"a": start()}))
