"""What a traced function will cost, read from its graph. A stopwatch would let timing change the draws of a seed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_nested_rhat._backends.tensorflow_internals import subgraphs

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
_DECLARED = "tfp_nested_rhat/costs"
_SIDE_EFFECTS = ("PyFunc", "EagerPyFunc", "Assign")


class Costs(NamedTuple):
    """Of the arrays that depend on the chains. The body of a loop counts once for each turn."""

    num_bytes: int
    largest_bytes: int
    factorized_bytes: int
    """The part of `num_bytes` that factorizations and solves return, times the order of their matrices."""
    has_side_effects: bool
    calls_back: bool
    """Whether another framework does the work, in Python, which leaves nothing for XLA to compile."""

    @property
    def is_mostly_factorizing(self) -> bool:
        return self.factorized_bytes > 0.2 * self.num_bytes


def declare(sizes: list[int], calls_back: bool) -> None:
    """Tells the graph that is being traced of the bytes of each array inside an operation that hides them."""
    tf.compat.v1.add_to_collection(_DECLARED, (sizes, calls_back))


def measure(graph: Any) -> Costs:
    declared = graph.get_collection(_DECLARED)
    sizes, factorized, side_effects = [0, *(size for hidden, _ in declared for size in hidden)], 0, False
    for op, turns, varies in _walk(graph, graph.inputs[:1], 1):
        side_effects |= op.type.startswith(_SIDE_EFFECTS)
        if varies and op.type not in _VIEWS:
            outputs = [turns * x.dtype.size * (x.shape.num_elements() or 0) for x in op.outputs if x.dtype.is_numeric]
            sizes += outputs
            if op.type in _FACTORIZATIONS:
                factorized += sum(outputs) * (op.inputs[0].shape[-1] or 1)
    return Costs(sum(sizes), max(sizes), factorized, side_effects, any(calls_back for _, calls_back in declared))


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
