"""One run on several workers, with checkpoints. Start the same script on each, with its own `TF_CONFIG`:

CLUSTER='"cluster": {"worker": ["localhost:12345", "localhost:12346"]}'
TF_CONFIG="{$CLUSTER, \\"task\\": {\\"type\\": \\"worker\\", \\"index\\": 0}}" python examples/multi_worker.py run &
TF_CONFIG="{$CLUSTER, \\"task\\": {\\"type\\": \\"worker\\", \\"index\\": 1}}" python examples/multi_worker.py run

If a worker dies, start them all again in the same way.
"""

import sys

import tensorflow as tf

import tfp_nested_rhat as nr

# The strategy must come before any other TensorFlow op.
strategy = tf.distribute.MultiWorkerMirroredStrategy()
result = nr.sample(nr.targets.eight_schools(), seed=0, strategy=strategy, checkpoint_dir=sys.argv[1])
print(result)
