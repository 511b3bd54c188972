"""A Bayesian last layer on a Keras model's features, in a TensorFlow pipeline.

Usage: python examples/pipeline.py OUTPUT_FOLDER
"""

import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_nested_rhat as nr

NUM_ROWS, NUM_FEATURES, K, M = 200, 4, 16, 32
rng = np.random.default_rng(0)
keras.utils.set_random_seed(0)
backbone = keras.Sequential([keras.Input([6]), keras.layers.Dense(NUM_FEATURES, activation="tanh")])


class LastLayer(tf.Module):
    """Logistic regression on data held in variables, so that new data need no new trace."""

    def __init__(self):
        self.features = tf.Variable(tf.zeros([NUM_ROWS, NUM_FEATURES]))
        self.labels = tf.Variable(tf.zeros([NUM_ROWS]))

    def load(self, inputs, labels):
        self.features.assign(backbone(inputs))
        self.labels.assign(labels)

    def log_prob(self, weights):
        logits = tf.matmul(weights, self.features, transpose_b=True)
        return tf.reduce_sum(self.labels * logits - tf.nn.softplus(logits), -1) - tf.reduce_sum(weights**2, -1) / 2

    @tf.function(input_signature=[tf.TensorSpec([K, NUM_FEATURES]), tf.TensorSpec([2], tf.int32)])
    def fit(self, start_points, seed):
        """A fixed recipe with its verdict. Unlike a `Sampler` it is one graph, so it can be exported."""
        reducer = nr.NestedRhatReducer(K, num_burnin_steps=100)
        kernel = tfp.experimental.mcmc.WithReductions(nr.chees_hmc(self.log_prob, 0.1, 100), reducer)
        state = nr.init_superchains(start_points, M)
        _, results = tfp.experimental.mcmc.step_kernel(101, state, None, kernel, True, seed=seed)
        diagnosis = reducer.diagnose(results.reduction_results)
        return {"converged": diagnosis.converged, "mean": diagnosis.mean, "mcse": diagnosis.mcse}


def new_data():
    inputs = rng.normal(size=(NUM_ROWS, 6)).astype(np.float32)
    return inputs, (inputs[:, 0] + rng.normal(size=NUM_ROWS) > 0).astype(np.float32)


def main(out):
    layer, start_points = LastLayer(), rng.normal(0, 3, (K, NUM_FEATURES)).astype(np.float32)

    # Refit as data arrive, with each warmup in TensorBoard. A fit that has not converged stops the pipeline.
    sampler = nr.Sampler(layer.log_prob, num_subchains=M, num_results=20)
    for day in range(2):
        layer.load(*new_data())
        callback = nr.tensorboard_callback(out / "logs" / f"day_{day}")
        result = sampler.run(start_points, seed=day, callback=callback).require_converged()
        (out / f"day_{day}.json").write_text(result.diagnosis.to_json())
    print(result.diagnosis.to_pandas()[["mean", "mcse", "status"]])

    # Diagnose a prediction from a stream of draws, and save the reducer's state to go on with later.
    reducer = nr.NestedRhatReducer(K, transform_fn=lambda w: tf.sigmoid(tf.linalg.matvec(w, layer.features[0])))
    stream = tf.data.Dataset.from_tensor_slices(result.draws)
    state = stream.reduce(reducer.initialize(result.draws[0]), lambda state, draw: reducer.one_step(draw, state))
    tf.train.Checkpoint(state=tf.nest.map_structure(tf.Variable, state)).write(out / "reducer")
    print(reducer.diagnose(state))

    # Export. Loading needs TensorFlow alone.
    tf.saved_model.save(layer, out / "model")
    loaded = tf.saved_model.load(out / "model")
    print(loaded.fit(start_points, [0, 0]))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/pipeline"))
