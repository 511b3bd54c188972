"""From the `strategy` of either framework to replicas."""

from typing import Any

from tfp_nested_rhat._base.arguments import check_timeout
from tfp_nested_rhat._draws.labels import is_instance
from tfp_nested_rhat._engines.replicas import Replicas


def read_strategy(strategy: Any, timeout: float) -> Replicas:
    timeout = check_timeout(timeout)
    if strategy is None:
        return Replicas()
    if is_instance(strategy, "tensorflow.python.distribute.distribute_lib", "StrategyBase"):
        from tfp_nested_rhat._tensorflow.replicas import Workers

        workers = Workers(strategy, timeout)
        return Replicas(workers.count, workers.local_ids, "tensorflow", workers.devices, workers.exchange)
    if is_instance(strategy, "jax.sharding", "Mesh"):
        from tfp_nested_rhat._jax.mesh import read_mesh

        return Replicas(*read_mesh(strategy, timeout))
    raise ValueError(f"`strategy` must be a `tf.distribute.Strategy`, a JAX mesh or None, but is {strategy!r}.")
