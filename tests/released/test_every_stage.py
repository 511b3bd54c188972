"""Checkpoints from every stage of a run, as `stages/write.py` left them under each release."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_shares
from released.stages import write
from scipy import stats

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")]

STAGES = Path(write.__file__).parent
FILES = sorted(str(path.relative_to(STAGES)) for path in STAGES.rglob("*.npz"))
PROBS = np.array([0.05, 0.5, 0.95])


def opened(file, folder):
    """The result, and the checks that were made after opening."""
    with zipfile.ZipFile(STAGES / file) as archive:
        number = json.loads(archive.read("header.json"))["num_windows"]
    shutil.copy(STAGES / file, folder / f"tfp_nested_rhat-{number}.npz")
    checks = []
    return write.run(Path(file).parent.name, folder, callback=checks.append), checks


def assert_right(result, file):
    assert result.converged
    x, name = np.asarray(result.draws)[-1], Path(file).parent.name
    if name == "modes":
        assert_shares(x[:, 0] > 0, 0.75)
    laws = {"funnel": (0, stats.norm(0, 3)), "modes": (1, stats.t(2))}
    column, law = laws.get(name, (0, stats.norm(1)))
    assert_shares(law.cdf(x[:, [column]]) < PROBS, PROBS)


@pytest.mark.parametrize("file", [x for x in FILES if "finished" not in x])
def test_an_unfinished_run_goes_on_to_right_draws(file, tmp_path):
    result, checks = opened(file, tmp_path)
    assert 0 < len(checks) < len(result.history)
    if file.startswith("2/modes") and not result.converged:
        # That release had given up on two modes.
        assert "several modes" in str(result)
        result = write.sampler("modes").run(resume=result)
    assert_right(result, file)


@pytest.mark.parametrize("file", [x for x in FILES if "finished" in x])
def test_a_finished_run_comes_back_whole_and_can_be_resumed(file, tmp_path):
    result, checks = opened(file, tmp_path)
    assert checks == []
    np.testing.assert_array_equal(result.draws, np.load((STAGES / file).with_name("draws.npy")))
    assert result.converged == (not file.startswith("2/modes"))
    longer = write.sampler(Path(file).parent.name).run(resume=result)
    assert len(longer.draws) == 1 + result.converged
    assert_right(longer, file)
