"""Compares a reader with its framework at random points, without sampling."""

import numpy as np

from tfp_nested_rhat._base.nests import flatten, map_structure, unflatten

NUM_POINTS = 3


def cases(module):
    """Each public function of a module of models."""
    functions = (x for name, x in vars(module).items() if name[0] != "_" and callable(x))
    return {x.__name__: x for x in functions if getattr(x, "__module__", "") == module.__name__}


def assert_conforms(model, theirs, tolerance=1e-6, invertible=True):
    """`theirs` takes an unconstrained point, and gives the density, gradient, named values and pointwise terms."""
    rng, engine, seed = np.random.default_rng(0), model.engine, np.zeros(2, np.int32)
    like = model.free_like()
    free = map_structure(lambda x: (x + rng.uniform(-0.4, 0.4, [NUM_POINTS, *x.shape[1:]])).astype(x.dtype), like)

    def ours(free):
        named = model.expand(free, seed)
        return *model.value_and_gradient(free), named, model.unconstrain({name: named[name] for name in model.shapes})

    with engine.running():
        value, gradient, named, back = map_structure(np.asarray, engine.compile(ours)(free))
        expected = [theirs(map_structure(lambda x, i=i: x[i], free)) for i in range(NUM_POINTS)]
        expected = map_structure(lambda *x: np.stack(x), *expected)
        terms = model.log_likelihood({name: x[None] for name, x in named.items()}, seed) if expected[3] else {}
    assert np.all(np.isfinite(value)) and all(np.all(np.isfinite(x)) for x in gradient)
    assert value.dtype == model.dtype
    terms = {name: np.nan_to_num(x[0]) for name, x in terms.items()}
    found = value, unflatten(free, gradient), named, terms, back if invertible else free
    for a, b in zip(found, (*expected, free), strict=True):
        assert not isinstance(b, dict) or a.keys() == b.keys()
        for x, y in zip(flatten(a), flatten(b), strict=True):
            assert x.shape == y.shape
            np.testing.assert_allclose(x, y, tolerance, tolerance)
