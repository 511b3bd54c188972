"""The core's functions as TensorFlow users call them: whichever backend does the work, they return tensors."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from tfp_nested_rhat._api import clusters, local, multivariate, rstar, stored
from tfp_nested_rhat._base.front_doors import published
from tfp_nested_rhat._base.nests import Nest, flatten
from tfp_nested_rhat._draws import superchains
from tfp_nested_rhat._draws.parts import map_arrays
from tfp_nested_rhat._tensorflow import backend
from tfp_nested_rhat._tensorflow.graphs import plain_python
from tfp_nested_rhat._tfp.chees import chees_hmc_on
from tfp_nested_rhat._verdict.diagnosis import convert

_Function = TypeVar("_Function", bound=Callable[..., Any])


def as_tensors(structure: Nest) -> Nest:
    return convert(backend.asarray, structure)


def returning_tensors(fn: _Function) -> _Function:
    @functools.wraps(fn)
    def run(*args: Any, **kwargs: Any) -> Nest:
        return as_tensors(fn(*args, **kwargs))

    return cast(_Function, plain_python(run))


def in_eager_mode(fn: _Function) -> _Function:
    @functools.wraps(fn)
    def run(*args: Any, **kwargs: Any) -> Nest:
        if any(map(backend.is_traced, flatten([args, kwargs]))):
            raise ValueError(
                f"`{fn.__name__}` works in NumPy, and was given a symbolic tensor. Call it outside `tf.function`."
            )
        return fn(*args, **kwargs)

    return cast(_Function, run)


def _public(fn: _Function) -> _Function:
    return published(returning_tensors(fn), __name__)


nested_rhat = _public(stored.nested_rhat)
diagnose = _public(stored.diagnose)
local_nested_rhat = _public(local.local_nested_rhat)
multivariate_nested_rhat = _public(multivariate.multivariate_nested_rhat)
nested_rstar = _public(in_eager_mode(rstar.nested_rstar))
cluster_superchains = _public(in_eager_mode(clusters.cluster_superchains))
chees_hmc = published(plain_python(chees_hmc_on("tensorflow")), __name__)


@_public
@functools.wraps(superchains.init_superchains)
def init_superchains(start_points: Nest, num_subchains: int) -> Nest:
    # Python numbers take TensorFlow's default data types, not NumPy's.
    return superchains.init_superchains(map_arrays(backend.asarray, start_points), num_subchains)
