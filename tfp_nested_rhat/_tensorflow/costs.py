"""What a traced function will cost, read from its graph."""

from collections.abc import Iterator
from typing import Any

import tensorflow as tf

from tfp_nested_rhat._engines.blocks import Costs
from tfp_nested_rhat._tensorflow.internals import subgraphs

# XLA on a CPU expands these into loops that take many times as long as the plain graph's kernels.
_FACTORIZATIONS = frozenset(
    [
        "Cholesky",
        "LogMatrixDeterminant",
        "MatrixDeterminant",
        "MatrixInverse",
        "MatrixSolve",
        "MatrixTriangularSolve",
        "Qr",
        "SelfAdjointEigV2",
        "Svd",
    ]
)
# These make no new array.
_VIEWS = frozenset(["ExpandDims", "Identity", "IdentityN", "Placeholder", "Reshape", "Squeeze", "StopGradient"])
_SIDE_EFFECTS = ("PyFunc", "EagerPyFunc", "Assign")


def measure(graph: Any, jit_compile: bool, on_cpu: bool) -> Costs:
    sizes, factorized, side_effects = [0], 0, False
    for op, turns, varies in _walk(graph, graph.inputs[:1], 1):
        side_effects |= op.type.startswith(_SIDE_EFFECTS)
        if varies and op.type not in _VIEWS:
            outputs = [turns * _num_bytes(x) for x in op.outputs]
            sizes += outputs
            if op.type in _FACTORIZATIONS:
                factorized += sum(outputs) * (op.inputs[0].shape[-1] or 1)
    is_compiled = jit_compile and not (on_cpu and factorized > 0.2 * sum(sizes))
    data = [*graph.inputs[1:], *(op.outputs[0] for op in graph.get_operations() if op.type == "Const")]
    return Costs(sum(sizes), max(sizes), max(map(_num_bytes, data), default=0), is_compiled, side_effects)


def _num_bytes(x: tf.Tensor) -> int:
    return x.dtype.size * (x.shape.num_elements() or 0) if x.dtype.is_numeric else 0


def _walk(graph: Any, varying: list[tf.Tensor], turns: int) -> Iterator[tuple[tf.Operation, int, bool]]:
    """Each operation, how often it runs, and whether it depends on the `varying` tensors."""
    names = {x.name for x in varying}
    for op in graph.get_operations():
        varies = op.type not in ("Shape", "ShapeN", "Size", "Rank") and any(x.name in names for x in op.inputs)
        names.update(x.name for x in op.outputs if varies)
        yield op, turns, varies
        limit = tf.get_static_value(op.inputs[1]) if op.type.endswith("While") else None
        for inner in subgraphs(op):
            yield from _walk(inner, inner.inputs if varies else [], turns * max(int(limit or 1), 1))
