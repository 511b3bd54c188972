import os
from pathlib import Path

import hypothesis
import pytest

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
# TensorFlow counts its memory on a CPU only with oneDNN, which some processors have off by default.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
# The workers inherit this. Each has a core to itself, so more threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """The day's first import of ArviZ 0.x writes a file, and fails if another worker is writing it too."""
    import arviz  # noqa: F401


@pytest.fixture(scope="session")
def outside_data():
    """The folder of data that is not ours to commit."""
    folder = os.environ.get("TFP_NESTED_RHAT_DATA")
    if not (folder and Path(folder).is_dir()):
        message = f"TFP_NESTED_RHAT_DATA is {folder!r}, and names no folder. See docs/contributing.md."
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(message)
    return Path(folder).resolve()


@pytest.fixture(scope="module", params=["tensorflow", "jax", "numpy"])
def engine(request):
    """For `helpers.sampler_on`."""
    return request.param
