"""Reading and rewriting what JAX has traced."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._engines.blocks import Costs

_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr"}
_LAPACK |= {"schur", "svd", "triangular_solve", "tridiagonal"}
# jaxlib splits a batch from 200,000 operations on, and counts up to 30 for each of these.
_MAX_UNSPLIT_WORK = 6000

Rule = Callable[[Any], Callable[..., Any] | None]
"""For an equation, a function of its inputs to run in its place, or None to keep it."""


def rewritten(fn: Callable[..., Nest], rule: Rule) -> Callable[..., Nest]:
    """The `rule` reaches into loops, branches and calls."""

    def run(*arguments: Nest) -> Nest:
        traced, like = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        found = core.jaxpr_as_fun(_rewrite(traced, rule))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(like), found)

    return run


def _rewrite(x: Any, rule: Rule) -> Any:
    """What needs no change is returned as it is, so that JAX still finds it in its caches."""
    if not hasattr(x, "eqns"):
        return x
    if (inner := getattr(x, "jaxpr", x)) is not x:
        return x if (changed := _rewrite(inner, rule)) is inner else x.replace(jaxpr=changed)
    equations = [_rewrite_equation(equation, rule) for equation in x.eqns]
    return x if all(a is b for a, b in zip(equations, x.eqns, strict=True)) else x.replace(eqns=equations)


def _rewrite_equation(equation: Any, rule: Rule) -> Any:
    if fn := rule(equation):
        call = _call_of(fn, *(jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars))
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    old, structure = jax.tree.flatten(dict(equation.params))
    new = [_rewrite(x, rule) for x in old]
    is_same = all(a is b for a, b in zip(old, new, strict=True))
    return equation if is_same else equation.replace(params=jax.tree.unflatten(structure, new))


@functools.lru_cache(256)
def _call_of(fn: Callable[..., Any], *like: Any) -> Any:
    (call,) = jax.make_jaxpr(jax.jit(fn))(*like).eqns
    return call


def without_deadlock(fn: Callable[..., Nest]) -> Callable[..., Nest]:
    """jaxlib hands the pieces of a large batch of matrices to XLA's threads, and waits for them on one of those same
    threads. With as many such calls under way as there are cores, none is left to do the work. Independent
    factorizations in one model are enough for that, so fewer callers would be no cure. In small batches none waits."""
    return rewritten(fn, _in_small_batches)


def _in_small_batches(equation: Any) -> Callable[..., Any] | None:
    if equation.primitive.name not in _LAPACK:
        return None
    shapes = [x.aval.shape for x in equation.invars]
    batch = shapes[0][:-2]
    work = max(math.prod(shape[len(batch) :]) for shape in shapes) * min(shapes[0][-2:])
    if math.prod(batch) <= (size := max(_MAX_UNSPLIT_WORK // max(work, 1), 1)):
        return None

    def run(*arrays: Array) -> list[Array]:
        rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in arrays]
        of_one = functools.partial(equation.primitive.bind, **equation.params)
        found = jax.lax.map(lambda row: of_one(*row), rows, batch_size=size if size > 1 else None)
        return [x.reshape(*batch, *x.shape[1:]) for x in jax.tree.leaves(found)]

    return run


def with_exact_branches(pull_back: Callable[..., Nest]) -> Callable[..., Nest]:
    """A branch that is not taken adds nothing to the gradient, since here 0 times or over anything is 0.

    Each condition is worked out once. XLA would repeat it for each use, and round otherwise each time, so that terms
    that should cancel do not. Squared distances, which are clipped at 0, have such terms on their diagonal.
    """
    return rewritten(jax.tree.map(_only_once, pull_back), _strong_zero)


def _only_once(x: Array) -> Array:
    """XLA does not repeat a square root. `optimization_barrier` does not stop it in JAX 0.10."""
    return jax.numpy.sqrt(x.astype("float32")) > 0 if getattr(x, "dtype", None) == "bool" else x


def _strong_zero(equation: Any) -> Callable[..., Any] | None:
    if equation.primitive.name not in ("mul", "div") or any(isinstance(x, core.Literal) for x in equation.invars):
        return None
    return _strong_product if equation.primitive.name == "mul" else _strong_ratio


def _strong_product(a: Array, b: Array) -> Array:
    return jax.numpy.where((a == 0) | (b == 0), 0, a * b)


def _strong_ratio(a: Array, b: Array) -> Array:
    return jax.numpy.where(a == 0, 0, jax.lax.div(a, b))


def measure(jaxpr: Any) -> Costs:
    sizes, data, calls_back = [0], [*jaxpr.invars[1:], *jaxpr.constvars], False
    for equation, turns, varies in _walk(jaxpr, jaxpr.invars[:1], 1):
        calls_back |= "callback" in equation.primitive.name
        data += [x for x in equation.invars if hasattr(x, "val")]
        sizes += [turns * _num_bytes(x) for x in equation.outvars if varies]
    shared = max(map(_num_bytes, data), default=0)
    return Costs(sum(sizes), max(sizes), shared, is_compiled=True, has_side_effects=calls_back)


def _walk(jaxpr: Any, varying: list[Any], turns: int) -> Iterator[tuple[Any, int, bool]]:
    """Each equation, how often it runs, and whether it depends on the `varying` arrays."""
    known = set(map(id, varying))
    for equation in jaxpr.eqns:
        varies = any(id(x) in known for x in equation.invars)
        known.update(id(x) for x in equation.outvars if varies)
        yield equation, turns, varies
        for parameter in jax.tree_util.tree_leaves(list(equation.params.values())):
            inner: Any = getattr(parameter, "jaxpr", parameter)
            if hasattr(inner, "eqns"):
                yield from _walk(inner, inner.invars if varies else [], turns * equation.params.get("length", 1))


def _num_bytes(x: Any) -> int:
    return math.prod(x.aval.shape) * x.aval.dtype.itemsize if hasattr(x.aval, "dtype") else 0
