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


def pytest_addoption(parser):
    parser.addoption("--leave-out", action="store_true", help="check that tests fail without what they `needs`")


def pytest_generate_tests(metafunc):
    if metafunc.config.getoption("--leave-out") and (mark := metafunc.definition.get_closest_marker("needs")):
        names = [pytest.param(name, marks=pytest.mark.xfail(strict=True)) for name in mark.args]
        metafunc.parametrize("left_out", names, indirect=True)


@pytest.fixture(autouse=True)
def left_out(request):
    """From every sampler, also one that a test has cached."""
    if hasattr(request, "param"):
        from tfp_nested_rhat._sampling import mechanisms, sampler

        used = property(lambda _: mechanisms.all_but(request.param), lambda *_: None)
        request.getfixturevalue("monkeypatch").setattr(sampler.Sampler, "_mechanisms", used, raising=False)
