"""Optional dependencies."""

import importlib
from types import ModuleType

_PROJECTS = {"sklearn": "scikit-learn", "tensorflow_datasets": "tensorflow-datasets"}


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.split(".")[0]
        raise ImportError(
            f"This needs `{module}`, which failed to import ({error}). Run `pip install '.[{extra}]'` in a clone of "
            f"tfp_nested_rhat, or `pip install {_PROJECTS.get(top, top)}`."
        ) from error
