"""Real processes: two logical devices, two workers on loopback, and SIGKILL."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_same_rhat, assert_shares, disagreeing_draws, fold, oracle
from scipy import stats

import tfp_nested_rhat as nr

WORKER = Path(__file__).with_name("worker.py")
MESH_WORKER = WORKER.with_name("mesh_worker.py")
EXAMPLE = WORKER.parents[2] / "examples" / "multi_worker.py"


def run_alone(*arguments):
    return subprocess.run([sys.executable, WORKER, *arguments], capture_output=True, text=True, timeout=300)


@contextlib.contextmanager
def two_workers(*commands):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        cluster = {"worker": [f"127.0.0.1:{s.getsockname()[1]}" for s in (a, b)]}
    workers = [
        subprocess.Popen(
            [sys.executable, *command],
            env=os.environ | {"TF_CONFIG": json.dumps({"cluster": cluster, "task": {"type": "worker", "index": i}})},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for i, command in enumerate(commands)
    ]
    try:
        yield workers
    finally:
        for worker in workers:
            worker.kill()


def finish(worker):
    output = worker.communicate(timeout=300)[0]
    assert worker.returncode == 0, output[-3000:]
    return output


def assert_is_one_run(out):
    assert out["converged"]
    assert_same_rhat(out["rhat"], oracle(out["draws"], 8), rtol=1e-3)
    assert not np.ptp(out["step_size"], axis=1).any()
    assert abs(np.corrcoef(out["draws"][:, :128].ravel(), out["draws"][:, 128:].ravel())[0, 1]) < 0.1


def assert_is_one_run_of_tensorflow(out):
    assert_is_one_run(out)
    assert_same_rhat(out["merged_rhat"], oracle(out["own_draws"], 8), rtol=1e-4)
    assert "`num_superchains=9` cannot be shared equally by the 2 replicas" in str(out["error"])


def assert_resumed_bit_for_bit(out):
    assert 0 < out["num_checks_made"] < out["num_checks"]
    np.testing.assert_array_equal(out["draws"], out["unbroken"])


@pytest.mark.slow
def test_two_logical_devices(tmp_path):
    done = run_alone("mirrored", tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]
    out = np.load(tmp_path / "out_0.npz")
    assert_is_one_run_of_tensorflow(out)
    assert stats.kstest(out["z"].ravel(), "norm").pvalue > 1e-4
    assert stats.kstest(out["first_p"], "uniform").pvalue > 1e-4


@pytest.mark.slow
def test_two_workers_of_which_one_is_killed(tmp_path):
    command = WORKER, "multi", tmp_path
    with two_workers(command, (*command, "3")) as (survivor, victim):
        victim.communicate(timeout=300)
        assert victim.returncode == -signal.SIGKILL
        # `worker_timeout`, and time to exit.
        survivor.communicate(timeout=60 + 30)
        assert survivor.returncode != 0
    with two_workers(command, command) as workers:
        for worker in workers:
            finish(worker)
    first, second = (np.load(tmp_path / f"out_{i}.npz") for i in range(2))
    np.testing.assert_array_equal(first["draws"], second["draws"])
    assert_is_one_run_of_tensorflow(second)
    assert_resumed_bit_for_bit(first)


def assert_is_one_run_of_jax(out):
    assert_is_one_run(out)
    assert not out["has_tensorflow"]
    assert_shares(out["is_in_second_mode"], 1 / (1 + np.exp(-1)))
    # Between checks, chains are on both devices, and each of the 200 last steps of tuning exchanges six sums.
    assert len(set(out["places"]) - {"cpu"}) == 2
    assert np.sum(out["sizes"] == 6) >= 200
    assert np.sum(out["sizes"] > 6) < 100


@pytest.mark.slow
def test_a_mesh_of_two_devices(tmp_path):
    done = subprocess.run([sys.executable, MESH_WORKER, tmp_path], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    assert_is_one_run_of_jax(np.load(tmp_path / "out_0.npz"))


@pytest.mark.slow
def test_a_mesh_of_two_processes_of_which_one_is_killed(tmp_path):
    def commands(*kill_at):
        with socket.create_server(("127.0.0.1", 0)) as free:
            command = MESH_WORKER, tmp_path, f"127.0.0.1:{free.getsockname()[1]}"
        return (*command, "0"), (*command, "1", *kill_at)

    with two_workers(*commands("3")) as (survivor, victim):
        victim.communicate(timeout=300)
        assert victim.returncode == -signal.SIGKILL
        assert any("ConnectionError: Another worker failed" in line for line in survivor.stdout)
    with two_workers(*commands()) as workers:
        for worker in workers:
            finish(worker)
    first, second = (np.load(tmp_path / f"out_{i}.npz") for i in range(2))
    np.testing.assert_array_equal(first["draws"], second["draws"])
    assert_is_one_run_of_jax(second)
    assert_resumed_bit_for_bit(first)


@pytest.mark.slow
def test_one_process_killed_in_the_middle_of_a_write(tmp_path):
    assert run_alone("single", tmp_path, "write").returncode == -signal.SIGKILL
    assert {".lock", ".partial", ".npz"} == {path.suffix for path in (tmp_path / "run").iterdir()}
    done = run_alone("single", tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]
    assert_resumed_bit_for_bit(np.load(tmp_path / "out_0.npz"))
    assert [path.suffix for path in (tmp_path / "run").iterdir()] == [".npz"] * 3


@pytest.mark.slow
def test_the_example(tmp_path):
    with two_workers((EXAMPLE, tmp_path), (EXAMPLE, tmp_path)) as workers:
        assert all("\nConverged" in finish(worker) for worker in workers)


def test_merging_jobs_that_finished_apart():
    draws, reducer = disagreeing_draws(4, 6, 8, [2]), nr.NestedRhatReducer(2)
    states = [fold(reducer, {"x": part}) for part in np.split(draws, 3, axis=1)]
    merged, state = reducer.merge(states)
    assert (merged.num_superchains, reducer.num_superchains) == (6, 2)
    tf.nest.map_structure(np.testing.assert_allclose, merged.diagnose(state), nr.diagnose({"x": draws}, 6))
    for others, message in [
        (states[0], "identical"),
        (fold(reducer, {"x": draws[:3, :16]}), "different numbers of draws"),
        (fold(reducer, {"x": draws[:, :8]}), "different shapes"),
    ]:
        with pytest.raises(ValueError, match=message):
            reducer.merge([states[0], others])
    with pytest.raises(ValueError, match="must be a list"):
        reducer.merge(states[0])
