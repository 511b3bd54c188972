"""Unconstrained points of a PyMC model: its own initial point, and draws from its prior."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tfp_nested_rhat._models.pymc import graphs
from tfp_nested_rhat._models.pymc.graphs import pymc

_Point = dict[str, np.ndarray]


class Starts:
    """A user's `initval` comes first. Each method takes the `values` of the `shared` variables."""

    def __init__(self, model: Any, shared: Mapping[str, Any]) -> None:
        self._model, self._shared, self._function = model, shared, functools.cache(self._compile)

    def centre(self, values: _Point) -> _Point:
        """Where PyMC's initial point breaks a constraint, as of order, it is 0."""
        point = self._function("support_point")(0, values)
        return {name: np.nan_to_num(x, nan=0, posinf=0, neginf=0) for name, x in point.items()}

    def draw(self, seed: int, values: _Point) -> _Point:
        try:
            return self._function("prior")(seed, values)
        except (NotImplementedError, ValueError, AssertionError, ArithmeticError, np.linalg.LinAlgError):
            # A variable has no sampler, or its parent was drawn out of range. Noise is added to the centre as well.
            return self.centre(values)

    def _compile(self, strategy: str) -> Callable[[int, _Point], _Point]:
        model, tools = self._model, pymc("pytensorf")
        flat = {rv: "support_point" for rv in model.free_RVs if "Flat" in type(rv.owner.op).__name__}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Support point not defined")
            outputs = pymc("initial_point").make_initial_point_expression(
                free_rvs=model.free_RVs,
                rvs_to_transforms=model.rvs_to_transforms,
                initval_strategies=flat | {rv: x for rv, x in model.rvs_to_initial_values.items() if x is not None},
                default_strategy=strategy,
                return_transformed=True,
            )
        inputs = {x: graphs.stand_in(x) for x in self._shared.values()}
        outputs = [graphs.as_tensor(x, model.rvs_to_values[rv]) for x, rv in zip(outputs, model.free_RVs, strict=True)]
        outputs = tools.replace_rng_nodes(graphs.replace(outputs, inputs))
        fn = tools.compile(list(inputs.values()), outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        generators = tools.find_rng_nodes(fn.maker.fgraph.outputs)

        def run(seed: int, values: _Point) -> _Point:
            tools.reseed_rngs(generators, seed)
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return {rv.name: x for rv, x in zip(model.free_RVs, fn(*values.values()), strict=True)}

        return run
