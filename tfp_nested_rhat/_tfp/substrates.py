"""TFP comes in a form for TensorFlow and a form for JAX, which has a stand-in for `tf`."""

import functools
from typing import Any, NamedTuple

_JAX_PACKAGE = "tensorflow_probability.substrates.jax"


class Substrate(NamedTuple):
    tf: Any
    tfp: Any

    @property
    def package(self) -> str:
        return _JAX_PACKAGE if self.tfp.__name__ == _JAX_PACKAGE else "tensorflow_probability.python"


@functools.cache
def load(name: str) -> Substrate:
    """Imports the substrate "tensorflow" or "jax", and not the other."""
    if name == "tensorflow":
        import tensorflow as tf
        import tensorflow_probability as tfp

        return Substrate(tf, tfp)
    import jax

    try:
        from tensorflow_probability.substrates import jax as tfp

        return Substrate(tfp.tf2jax, tfp)
    except (AttributeError, ImportError) as error:
        raise ImportError(
            f"The installed TensorFlow Probability does not import on JAX {jax.__version__} ({error}). Its stable "
            "release 0.25 needs a JAX below 0.7. Run `pip uninstall -y tensorflow-probability tfp-nightly && pip "
            "install tfp-nightly`."
        ) from error


def substrate_name(x: Any) -> str | None:
    """That of a distribution, a bijector or a kernel. It is None for what is not TFP's."""
    modules = [cls.__module__ for cls in type(x).__mro__ if cls.__module__.startswith("tensorflow_probability.")]
    return ("jax" if modules[0].startswith(_JAX_PACKAGE) else "tensorflow") if modules else None


def substrate_of(x: Any) -> Substrate:
    return load(substrate_name(x) or "tensorflow")
