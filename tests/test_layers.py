"""The folders of the package are layers, in the order in which data flows."""

import ast
import graphlib
from pathlib import Path

import tfp_nested_rhat

ROOT = Path(tfp_nested_rhat.__file__).parent
LAYERS = """_backends _base _draws _statistic _verdict _api _results _tfp _engines _tensorflow _jax _models
    _sampling _jax.sampler theory plots targets jax __init__""".split()  # noqa: SIM905
SAMPLING = """__init__ ensemble geometry density kernel scales warmup run judging phases outcome checkpoint progress
    strategy sampler""".split()  # noqa: SIM905
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imports(path):
    """Every dotted name that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(path):
    for name in imports(path):
        package, *inner = name.split(".")
        if package == ROOT.name:
            prefixes = (".".join(inner[:n]) for n in range(len(inner), -1, -1))
            yield next(m for prefix in prefixes for m in (prefix, f"{prefix}.__init__".lstrip(".")) if m in MODULES)


GRAPH = {module: set(own_imports(path)) for module, path in MODULES.items()}


def layer(module):
    return LAYERS.index(module if module in LAYERS else module.split(".")[0])


def test_no_layer_imports_a_later_one():
    assert "_statistic.moments" in GRAPH["_api.streaming"]
    assert [(a, b) for a, imported in GRAPH.items() for b in imported if layer(b) > layer(a)] == []


def test_no_cycles():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


def test_no_part_of_the_sampler_imports_a_later_one():
    place = {module: SAMPLING.index(module.split(".")[1]) for module in MODULES if module.startswith("_sampling.")}
    assert "_sampling.kernel.hmc" in GRAPH["_sampling.kernel.transition"]
    assert [(a, b) for a in place for b in GRAPH[a] if place.get(b, 0) > place[a]] == []


def test_a_framework_is_imported_only_in_its_home():
    def is_framework(name):
        return name.split(".")[0] in ("jax", "tensorflow", "tensorflow_probability")

    found = {module for module, path in MODULES.items() if any(map(is_framework, imports(path)))}
    homes = "_tensorflow.", "_jax.", "targets."
    assert {module for module in found if not module.startswith(homes)} == {"_tfp.substrates"}
