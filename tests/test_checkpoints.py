import contextlib
import resource
import shutil
import types
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from helpers import normal_log_prob, wide_starts

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling import checkpoint

OPTIONS = {"num_superchains": 8, "num_subchains": 4, "num_results": 60, "checkpoint_interval": 0}
# Written by the release that introduced each format. Never regenerate one.
RELEASED = Path(__file__).with_name("checkpoints")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    sampler = nr.Sampler(normal_log_prob, checkpoint_dir=folder, **OPTIONS)
    return sampler, folder, sampler.run(wide_starts(), seed=1)


@pytest.fixture
def finished(made, tmp_path):
    """The sampler, its folder of checkpoints, and its result. The folder is put back after each test."""
    shutil.copytree(made[1], tmp_path / "copy")
    yield made
    shutil.rmtree(made[1])
    shutil.copytree(tmp_path / "copy", made[1])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def newest_first(folder, pattern):
    return sorted(folder.glob(f"ckpt-*.{pattern}"), key=lambda path: -int(path.name[5:].split(".")[0]))


def test_a_finished_run_is_returned_even_without_its_seed(finished):
    sampler, folder, result = finished
    before = contents(folder)
    again = sampler.run(wide_starts())
    np.testing.assert_array_equal(again.draws, result.draws)
    assert repr(again) == repr(result)
    np.testing.assert_equal(again.history, result.history)
    assert contents(folder) == before


def test_resuming_from_every_window_gives_the_same_draws(finished, monkeypatch):
    sampler, folder, result = finished
    shutil.rmtree(folder)
    save, numbers = checkpoint.Checkpoints.save, []

    def save_and_die(self, run):
        save(self, run)
        numbers.append(run.num_windows)
        raise SystemExit

    monkeypatch.setattr(checkpoint.Checkpoints, "save", save_and_die)
    for _ in range(100):
        with contextlib.suppress(SystemExit):
            again = sampler.run(wide_starts(), seed=1)
            break
    assert numbers == list(range(1, result._run.num_windows + 1))
    np.testing.assert_array_equal(again.draws, result.draws)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, r"`seed` is \[0, 1\], and this one's is \[0, 2\]"),
        ({"num_subchains": 8}, "`num_subchains` is 4, and this one's is 8"),
        ({"start_points": wide_starts()[:, :2]}, r"shape is \(3,\) when unconstrained, and this one's is \(2,\)"),
        ({"start_points": wide_starts().astype(np.float64)}, r"float32\[32, 3\] and not float64|float32\[32\] and not"),
        ({"start_points": wide_starts(1)}, "`start_points` differ"),
        ({"model": lambda x: normal_log_prob(x - 1)}, "the model or its data differ"),
    ],
)
def test_another_run_is_refused(finished, change, message):
    folder = finished[1]
    before = contents(folder)
    call = {"model": normal_log_prob, "start_points": wide_starts(), "seed": 1, "checkpoint_dir": folder, **OPTIONS}
    with pytest.raises(ValueError, match=message):
        nr.sample(**call | change)
    assert contents(folder) == before


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("data*", flip_a_bit),
        ("data*", Path.unlink),
        ("data*", lambda path: path.write_bytes(path.read_bytes()[:100])),
        ("index", flip_a_bit),
        ("index", lambda path: path.write_bytes(b"")),
    ],
)
def test_a_damaged_checkpoint_falls_back_on_the_one_before(finished, pattern, damage):
    sampler, folder, result = finished
    damage(newest_first(folder, pattern)[0])
    (folder / "checkpoint").write_text("garbage")
    with pytest.warns(UserWarning, match="is damaged"):
        np.testing.assert_array_equal(sampler.run(wide_starts(), seed=1).draws, result.draws)


def test_when_all_are_damaged_nothing_is_overwritten(finished):
    sampler, folder, _ = finished
    for path in newest_first(folder, "data*"):
        flip_a_bit(path)
    before = contents(folder)
    with pytest.warns(UserWarning, match="is damaged"), pytest.raises(ValueError, match="no checkpoint that is whole"):
        sampler.run(wide_starts(), seed=1)
    assert contents(folder) == before


def test_a_full_disk_leaves_the_last_checkpoint_whole(finished):
    sampler, folder, result = finished
    before, limits = contents(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="the disk may be full"):
            sampler.run(resume=result)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(folder) == before


def test_a_resumed_leg_goes_on_from_its_own_folder(finished, tmp_path):
    sampler, _, result = finished
    longer, checks = sampler.run(resume=result, checkpoint_dir=tmp_path / "leg"), []
    again = sampler.run(resume=result, checkpoint_dir=tmp_path / "leg", callback=checks.append)
    np.testing.assert_array_equal(again.draws, longer.draws)
    assert (len(again.draws), checks) == (120, [])


def test_a_worker_without_checkpoints_stops_the_others_from_starting_again(finished):
    replicas = types.SimpleNamespace(
        local_ids=(0,), share=lambda x: np.array([x, False if isinstance(x, bool) else -1])
    )
    with pytest.raises(ValueError, match="whole on every worker"):
        checkpoint.Checkpoints(finished[1], 0, replicas)


def test_a_url_is_not_taken_for_a_local_folder(finished):
    with pytest.raises(ValueError, match="local or mounted"):
        finished[0].run(wide_starts(), checkpoint_dir="gs://bucket/run")


def test_a_later_format_and_a_foreign_checkpoint_are_refused(finished, tmp_path):
    tf.train.Checkpoint(weights=tf.Variable(1.0)).save(finished[1] / "other" / "ckpt")
    with pytest.raises(ValueError, match="format version None"):
        nr.sample(normal_log_prob, wide_starts(), checkpoint_dir=finished[1] / "other", **OPTIONS)
    tf.train.Checkpoint(header=tf.Variable('{"format_version": 99}')).save(tmp_path / "later" / "ckpt")
    with pytest.raises(ValueError, match="format version 99"):
        nr.sample(normal_log_prob, wide_starts(), checkpoint_dir=tmp_path / "later", **OPTIONS)


@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT_VERSION + 1))
def test_released_checkpoints_open(version, tmp_path):
    """Each was stopped after 50 of its 60 draws, which `first_draws.npy` holds."""
    shutil.copytree(RELEASED / f"v{version}", tmp_path / "run")
    start_points = np.load(tmp_path / "run" / "start_points.npy")
    result = nr.sample(normal_log_prob, start_points, seed=1, checkpoint_dir=tmp_path / "run", **OPTIONS)
    assert result.converged
    assert result.draws.shape == (60, 32, 3)
    np.testing.assert_array_equal(result.draws[:50], np.load(tmp_path / "run" / "first_draws.npy"))
