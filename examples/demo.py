"""ChEES-HMC on the Inference Gym's Banana, with a warmup that is too short and one that is long enough."""

import tensorflow as tf
import tensorflow_probability as tfp
from inference_gym import using_tensorflow as gym

import tfp_nested_rhat as nr

NUM_SUPERCHAINS, NUM_SUBCHAINS = 16, 128
target = gym.targets.Banana()
truth = target.sample_transformations["identity"]


@tf.function(jit_compile=True)
def run(start_points, num_warmup_steps, seed):
    reducer = nr.NestedRhatReducer(NUM_SUPERCHAINS, num_burnin_steps=num_warmup_steps)
    kernel = nr.chees_hmc(target.unnormalized_log_prob, 1.0, num_adaptation_steps=num_warmup_steps)
    _, _, results = tfp.mcmc.sample_chain(
        num_results=1,
        num_burnin_steps=num_warmup_steps,
        current_state=nr.init_superchains(start_points, NUM_SUBCHAINS),
        kernel=tfp.experimental.mcmc.WithReductions(kernel, reducer),
        trace_fn=None,
        return_final_kernel_results=True,
        seed=seed,
    )
    return reducer.diagnose(results.reduction_results)


def main():
    start_points = tf.random.stateless_normal([NUM_SUPERCHAINS, 2], seed=[0, 0], mean=2.0, stddev=10.0)
    for num_warmup_steps in (10, 1000):
        diagnosis = run(start_points, tf.constant(num_warmup_steps), seed=tf.constant([0, 1]))
        error = (diagnosis.mean.numpy() - truth.ground_truth_mean) / truth.ground_truth_standard_deviation
        print(f"\n{num_warmup_steps} warmup steps, then one draw from each chain\n{diagnosis}")
        print(f"Error of the mean against ground truth, in standard deviations: {error.round(3)}")


if __name__ == "__main__":
    main()
