"""Files in the second format, from the calls of `v1/write.py`. They stand for what users stored: never rewrite them."""

import shutil
from pathlib import Path

import arviz
import numpy as np
from helpers import assert_means, assert_same_rhat, oracle
from released.v1 import write as v1

import tfp_nested_rhat as nr

V2 = Path(__file__).with_name("v2")
STORED = dict(np.load(V2 / "plain.npz"))


def test_a_finished_run_comes_back_whole(tmp_path):
    checks = []
    result = v1.run("plain", shutil.copytree(V2 / "plain", tmp_path / "run"), callback=checks.append)
    assert checks == []
    np.testing.assert_equal(v1.arrays(result), STORED)


def test_an_unfinished_run_goes_on(tmp_path):
    checks = []
    result = v1.run("plain", shutil.copytree(V2 / "warming_up", tmp_path / "run"), callback=checks.append)
    assert len(checks) == len(result.history) - 2
    assert_means(result, v1.MEAN, v1.STDDEV)


def test_an_export_keeps_its_grouping_its_names_and_its_history():
    data = arviz.from_netcdf(V2 / "plain.nc")
    table = nr.diagnose(data).to_pandas()
    assert_same_rhat(table.loc[["x[left]", "x[right]"], "rhat"], oracle(STORED["draws.x"], 8), rtol=1e-4)
    assert nr.plots.warmup(data).lines[0].get_xdata()[0] == 4
