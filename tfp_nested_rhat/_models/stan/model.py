"""A Stan program with its data, through BridgeStan's interface."""

import contextlib
import functools
import json
import math
import os
import re
import sys
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.arguments import read_seed
from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._engines.engine import AllAtOnce
from tfp_nested_rhat._models.inputs import Inputs
from tfp_nested_rhat._models.matching import check_shape
from tfp_nested_rhat._models.model import Model, check_data_names
from tfp_nested_rhat._models.named import Named
from tfp_nested_rhat._models.stan import calls, files
from tfp_nested_rhat._models.stan.workers import Team

_INTERFACE = ("log_density_gradient", "param_names", "param_unc_num", "param_constrain", "param_unconstrain", "new_rng")


def from_stan(program: Any, data: Mapping[str, Any] | str | os.PathLike[str] | None = None) -> Model:
    """A model for `sample` or `Result.predict` from a Stan program. It runs in float64, on every core.

    Args:
      program: A path or the program's text, which stanli runs without a compiler. Or an object with the interface of
        `bridgestan.StanModel`, which holds its own data.
      data: A dict, or the path of a JSON file. `Sampler.run` takes new values for some of it.
    """
    if not isinstance(program, str | os.PathLike):
        if lacking := [name for name in _INTERFACE if not hasattr(program, name)]:
            raise ValueError(
                f"`program` is a {type(program).__name__}, which lacks BridgeStan's `{lacking[0]}`. Pass a path, the "
                "program's text, or a `bridgestan.StanModel`."
            )
        if data is not None:
            raise ValueError("`data` was given, but a BridgeStan model holds its own. Pass new data to `Sampler.run`.")
        return Stan(program)
    return Stan(None, _Program(*files.read_program(program)), data)


class _Program:
    """Called with data, it gives a BridgeStan model."""

    def __init__(self, text: str, folder: Path | None) -> None:
        _home_thread()
        self._stanli, _ = import_extra("stanli", "stan"), import_extra("bridgestan", "stan")
        self._text, self._folder, self.observed = text, folder, files.observed_names(text)
        with _in_stans_words("`program` does not compile"):
            self._code = self._stanli.stan_to_mir(text, include_paths=folder)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._stanli.bridgestan_model(mir=self._code, data=values)

    @functools.cached_property
    def lean(self) -> "_Program":
        return _Program(files.without_generated_quantities(self._text), self._folder)


@functools.cache
def _home_thread() -> threading.Thread:
    """The one that loaded stanli. If that was done before, it is taken to be the main one."""
    return threading.main_thread() if "stanli" in sys.modules else threading.current_thread()


@contextlib.contextmanager
def _in_stans_words(problem: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ValueError(f"{problem}. Stan says:\n{error}") from None


class Stan(Named):
    """The free state is one `[chains, D]` array.

    Args:
      model: A BridgeStan model. Without one, it is built.
      build: Makes one from a dict of data.
      data: As the user gave them.
    """

    engine, dtype, keeps_its_data = AllAtOnce(), np.dtype(np.float64), True

    def __init__(self, model: Any, build: Callable[..., Any] | None = None, data: Any = None) -> None:
        self._build, self.given = build, (data,)
        self._digest, self._values = Inputs(data).digest, {} if data is None else files.read_data(data)
        if calls.is_compiled(model):
            self._values, self._build = files.read_data(model.data or {}), functools.partial(_with_other_data, model)
        self._hold(model or self._built(self._values, self._values))

    def _built(self, values: dict[str, Any], new: Mapping[str, Any]) -> Any:
        assert self._build
        with _in_stans_words("`data` does not fit the program"):
            model = self._build(values)
            for name, x in new.items():
                _check_shape(self._build, values, name, np.shape(x))
        return model

    def _hold(self, model: Any) -> None:
        if not (size := model.param_unc_num()):
            raise ValueError("The program has no parameters, so there is nothing to sample. Declare some.")
        self._model, self._team, self.compiled_for = model, Team(model, _home_thread()), object()
        self._names = model.param_names(include_tp=True, include_gq=True)
        self._columns, self._num_parameters = _group(self._names), len(model.param_names())
        self.shapes = {name: x.shape for name, x in self._columns.items() if x.max() < self._num_parameters}
        self.computed, self.written_order = [x for x in self._columns if x not in self.shapes], list(self._columns)
        names = model.param_unc_names() if hasattr(model, "param_unc_names") else [f"x.{i + 1}" for i in range(size)]
        self.coordinate_names = [f"{name}{list(index) or ''}".replace(" ", "") for name, index in map(_parse, names)]

    def read(self) -> "Stan":
        is_stale = Inputs(*self.given).digest != self._digest
        return Stan(None, self._build, self.given[0]) if is_stale else self

    def value_and_gradient(self, free: np.ndarray) -> tuple[Array, list[Array | None] | str]:
        value, gradient = self._team.gradients(free)
        return value, [gradient]

    def constrain(self, free: np.ndarray) -> Nest:
        return {name: x for name, x in self.expand(free, np.zeros(2)).items() if name in self.shapes}

    def expand(self, free: np.ndarray, seed: np.ndarray) -> Nest:
        # Each block of chains gets the same seed, and needs noise of its own.
        table = self._team.call("outputs", free, zlib.crc32(seed.tobytes() + free.tobytes()), len(self._names))
        if (failed := np.isnan(table[:, 0])).any() and isinstance(self._build, _Program):
            # Where a generated quantity fails, stanli does not give even the parameters.
            lean = Team(self._build.lean(self._values), _home_thread())
            table[failed] = lean.call("outputs", free[failed], 0, len(self._names))
        return {name: table[:, columns] for name, columns in self._columns.items()}

    def unconstrain(self, state: Nest) -> np.ndarray:
        table = np.empty([len(state[next(iter(self.shapes))]), self._num_parameters])
        for name in self.shapes:
            table[:, self._columns[name]] = state[name]
        with _in_stans_words("The values of the parameters are not allowed"):
            return np.array([self._model.param_unconstrain(row) for row in table])

    def free_like(self) -> np.ndarray:
        return np.zeros([1, len(self.coordinate_names)])

    def with_data(self, data: Mapping[str, Any]) -> "Stan":
        if self._build is None:
            raise ValueError("`data` was given, but this kind of Stan model cannot take any. Make another with them.")
        check_data_names(data, [name for name in self._values if not name.startswith("__")], "data")
        changed = self._changed(_values=self._values | (new := files.read_data(data)))
        changed._hold(self._built(changed._values, new))
        return changed

    def observed(self) -> dict[str, np.ndarray]:
        names = self._build.observed if isinstance(self._build, _Program) else []
        arrays = {name: np.array(self._values[name]) for name in names if name in self._values}
        return {name: x.astype(float) if x.dtype.kind == "U" else x for name, x in arrays.items()}

    def impossible_row(self, states: Nest) -> str:
        first = self.unconstrain({name: x[0, :1] for name, x in states.items()})[0]
        complaint = self._team.call("complaint", first)
        return (
            complaint and f"No start has a finite log density. Check the data, or give others. Stan says:\n{complaint}"
        )

    def log_likelihood(self, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
        raise self._must_be_named("log_likelihood")

    def posterior_predictive(self, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
        raise self._must_be_named("posterior_predictive")

    def _must_be_named(self, group: str) -> ValueError:
        return ValueError(
            f"`{group}` is True, but Stan has that only as a generated quantity. Pass its name instead. This program "
            f"computes {list(self.computed)}."
        )

    def predictor(self) -> Callable[[Nest, Any, Any], dict[str, Array]]:
        return _predict


def _predict(draws: Nest, model: Any, seed: Any) -> dict[str, Array]:
    """All that the program computes from its parameters."""
    if not isinstance(model, Stan):
        raise ValueError(f"`model` is {model!r}. Pass `nr.from_stan(program, data)` with the data for new rows.")
    model = model.read()
    if lacking := [name for name in model.shapes if name not in draws]:
        raise ValueError(f"`model` has the parameters {lacking}, which the draws lack. Make them generated quantities.")
    for name, shape in model.shapes.items():
        check_shape(name, shape, draws[name].shape[2:])
    found = model.expand(
        model.unconstrain({name: np.concatenate(draws[name]) for name in model.shapes}), read_seed(seed)
    )
    shape = draws[next(iter(model.shapes))].shape[:2]
    return {name: found[name].reshape(*shape, *found[name].shape[1:]) for name in model.computed}


def _with_other_data(model: Any, values: Mapping[str, Any]) -> Any:
    return type(model)(model.lib_path, json.dumps(values), seed=model.seed, warn=False)


def _check_shape(build: Callable[..., Any], values: dict[str, Any], name: str, found: tuple[int, ...]) -> None:
    """stanli reads any array of the right size, such as a transposed one. Given none, it tells the declared shape."""
    try:
        if math.prod(found) > 1:
            build(values | {name: []})
    except RuntimeError as error:
        told = re.search(rf"variable name={re.escape(name)};.*dims declared=\(([\d,]+)\)", str(error))
        if told and told[1] != (given := ",".join(map(str, found))):
            raise RuntimeError(re.sub(r"dims found=.*", f"dims found=({given})", str(error))) from None


def _parse(name: str) -> tuple[str, tuple[int, ...]]:
    """From `theta.2.1` to the variable and NumPy's index. A part of a tuple or a complex number is a variable."""
    parts = re.split(r"\.(\d+)", name)
    return "".join(parts[::2]), tuple(int(i) - 1 for i in parts[1::2])


def _group(names: Sequence[str]) -> dict[str, np.ndarray]:
    """For each variable, the column of each of its elements."""
    places: dict[str, dict[tuple[int, ...], int]] = {}
    for column, (name, index) in enumerate(map(_parse, names)):
        places.setdefault(name, {})[index] = column
    return {
        name: np.reshape([own[index] for index in sorted(own)], [i + 1 for i in max(own)])
        for name, own in places.items()
    }
