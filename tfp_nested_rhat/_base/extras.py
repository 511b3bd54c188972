"""Optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs `{module}`, which failed to import ({error}). Run `pip install '.[{extra}]'` in a clone of "
            f"tfp_nested_rhat, or `pip install {module.split('.')[0].replace('_', '-')}`."
        ) from error
