"""Checkpoints of both earlier releases, for models whose coordinates have changed since."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_shares
from released.transforms import write
from scipy import stats

FOLDER, LEVELS = Path(write.__file__).parent, np.array([0.1, 0.5, 0.9])
# One number from each draw, and its distribution.
TRUTH = {
    "wishart": (np.s_[..., 0, 0], stats.chi2(4, scale=0.25)),
    "lkj": (np.s_[..., 0, 1], stats.beta(1.5, 1.5, -1, 2)),
}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:The checkpoint is from")]


def reopen(version, stored, tmp_path, **options):
    folder = shutil.copytree(FOLDER / str(version) / stored, tmp_path / "run", dirs_exist_ok=True)
    return write.run(stored.split("_")[0], folder, **options)


def assert_right(result, name):
    index, truth = TRUTH.get(name, (..., stats.gamma(7, scale=0.5)))
    assert result.converged
    assert_shares(truth.cdf(write.draws_of(result)[-1][index])[:, None] < LEVELS, LEVELS)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "rate"),
        (2, "rate"),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(1, "chees"), (2, "chees"), (2, "wishart"), (2, "lkj")]),
    ],
)
def test_a_finished_run_has_the_same_draws_and_can_add_more(version, name, tmp_path):
    checks = []
    result = reopen(version, name, tmp_path, callback=checks.append)
    assert checks == []
    np.testing.assert_array_equal(write.draws_of(result), np.load(FOLDER / str(version) / "draws.npz")[name])
    longer = write.sampler(name).run(resume=result)
    assert_right(longer, name)
    assert np.mean(write.draws_of(longer)[-1] != write.draws_of(result)[0]) > 0.25


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "stored",
    ["rate_early", *(pytest.param(x, marks=pytest.mark.slow) for x in ("rate_late", "chees_early", "fixed_early"))],
)
def test_an_unfinished_run_goes_on(version, stored, tmp_path):
    checks = []
    result = reopen(version, stored, tmp_path, callback=checks.append)
    assert 0 < len(checks) < len(result.history)
    assert_right(result, "rate")
    np.testing.assert_array_equal(write.draws_of(reopen(version, stored, tmp_path)), write.draws_of(result))


@pytest.mark.parametrize("name", ["wishart", "lkj"])
def test_wrong_draws_are_warmed_up_again(name, tmp_path):
    with pytest.warns(UserWarning, match="gave wrong draws"):
        assert_right(reopen(1, name, tmp_path), name)
    assert {path.name for path in (FOLDER / "1" / name).iterdir()} < {
        path.name for path in (tmp_path / "run").iterdir()
    }


def test_other_data_are_still_refused(tmp_path):
    model = write.rate().distribution.experimental_pin(count=5.0)
    with pytest.raises(ValueError, match="holds another run"):
        write.nr.sample(
            model, seed=1, checkpoint_dir=shutil.copytree(FOLDER / "2" / "rate", tmp_path / "run"), **write.OPTIONS
        )
