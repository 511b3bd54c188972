import contextlib
import functools
import resource
import shutil
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from helpers import normal_log_prob, sampler_on, standard_normal, wide_starts
from released.v1 import write as v1

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.checkpoint import checkpoints, formats
from tfp_nested_rhat._sampling.checkpoint.folder import Folder

OPTIONS = {"num_superchains": 8, "num_subchains": 4, "num_results": 60, "checkpoint_interval": 0}
# Written by the release that introduced each format. Never regenerate one.
RELEASED = Path(__file__).with_name("stored")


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
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def newest_first(folder):
    return sorted(folder.glob("*.npz"), key=lambda path: -int(path.stem.split("-")[1]))


def test_a_finished_run_is_returned_even_without_its_seed(finished):
    sampler, folder, result = finished
    before = contents(folder)
    again = sampler.run(wide_starts())
    np.testing.assert_array_equal(again.draws, result.draws)
    assert repr(again) == repr(result)
    np.testing.assert_equal(again.history, result.history)
    assert contents(folder) == before


def test_resuming_from_every_window_gives_the_same_draws(engine, tmp_path, monkeypatch):
    sampler = sampler_on(engine, standard_normal, **OPTIONS)
    result = sampler.run(wide_starts(), seed=1)
    save, numbers = checkpoints.Checkpoints.save, []

    def save_and_die(self, run):
        save(self, run)
        numbers.append(run.num_windows)
        raise SystemExit

    monkeypatch.setattr(checkpoints.Checkpoints, "save", save_and_die)
    for _ in range(100):
        with contextlib.suppress(SystemExit):
            again = sampler.run(wide_starts(), seed=1, checkpoint_dir=tmp_path)
            break
    assert numbers == list(range(1, result._run.num_windows + 1))
    np.testing.assert_array_equal(again.draws, result.draws)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, r"`seed` is \[0, 1\], and this one's is \[0, 2\]"),
        ({"num_subchains": 8}, "`num_subchains` is 4, and this one's is 8"),
        ({"start_points": wide_starts()[:, :2]}, r"shape is \(3,\) when unconstrained, and this one's is \(2,\)"),
        ({"start_points": wide_starts().astype(np.float64)}, r"float32\[3\] and not float64"),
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


def cut_short(path):
    path.write_bytes(path.read_bytes()[:100])


@pytest.mark.parametrize("damage", [flip_a_bit, cut_short])
def test_a_damaged_checkpoint_falls_back_on_the_one_before(finished, damage):
    sampler, folder, result = finished
    damage(newest_first(folder)[0])
    checks = []
    with pytest.warns(UserWarning, match="is damaged"):
        np.testing.assert_array_equal(sampler.run(wide_starts(), seed=1, callback=checks.append).draws, result.draws)
    assert len(checks) == 1


def test_when_all_are_damaged_nothing_is_overwritten(finished):
    sampler, folder, _ = finished
    for path in newest_first(folder):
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
    replicas = types.SimpleNamespace(share=lambda x: np.array([x, False if isinstance(x, bool) else -1]))
    with pytest.raises(ValueError, match="whole on every worker"):
        checkpoints.Checkpoints(Folder(finished[1]), 0, replicas)


def test_a_url_is_not_taken_for_a_local_folder(finished):
    with pytest.raises(ValueError, match="local or mounted"):
        finished[0].run(wide_starts(), checkpoint_dir="gs://bucket/run")


def test_a_later_format_is_refused(finished, monkeypatch):
    sampler, folder, _ = finished
    with monkeypatch.context() as patch:
        patch.setattr(formats, "FORMAT_VERSION", 99)
        Folder(folder).write(1000, formats.Saved({}, {}))
    with pytest.raises(ValueError, match="format version 99"):
        sampler.run(wide_starts(), seed=1)


def test_a_run_among_other_files_leaves_them_alone(finished, tmp_path):
    sampler, _, result = finished
    folder = shutil.copytree(finished[1], tmp_path / "run1").with_name("run[1]")
    manager = tf.train.CheckpointManager(tf.train.Checkpoint(w=tf.Variable(1.0)), tmp_path / "train", 5)
    for number in (1, 2, 500):
        manager.save(number)
    (tmp_path / "train").rename(folder)
    before = contents(tmp_path)
    for _ in range(2):
        np.testing.assert_array_equal(sampler.run(wide_starts(), seed=1, checkpoint_dir=folder).draws, result.draws)
    assert before.items() < contents(tmp_path).items()


def test_a_folder_in_use_is_refused_until_its_run_ends_in_any_way(finished, tmp_path):
    sampler, _, result = finished

    def run(**options):
        return sampler.run(wide_starts(), seed=1, checkpoint_dir=tmp_path / "run", **options)

    def intrude(_):
        with ThreadPoolExecutor() as pool:
            pool.submit(run).result()

    with pytest.raises(ValueError, match="in use by another run") as caught:
        run(callback=intrude)
    # The traceback, which a notebook keeps, still refers to the first run.
    assert "intrude" in [entry.name for entry in caught.traceback]
    np.testing.assert_array_equal(run().draws, result.draws)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_change_that_a_large_log_density_hides_is_refused(dtype, tmp_path):
    centre = tf.Variable(0, dtype=dtype)

    def stop(_):
        raise KeyboardInterrupt

    def log_prob(x):
        return -1e20 * (1 + x[:, 0] ** 2) + normal_log_prob(x[:, 1:] - centre)

    sampler, starts = nr.Sampler(log_prob, jit_compile=False, callback=stop, **OPTIONS), wide_starts().astype(dtype)
    with pytest.warns(nr.ConvergenceWarning):
        result = sampler.run(starts, seed=0, checkpoint_dir=tmp_path)
    centre.assign(1e4 * np.finfo(dtype).eps)
    for call in ({"start_points": starts, "checkpoint_dir": tmp_path}, {"resume": result}):
        with pytest.raises(ValueError, match="gradient of the log density has changed"):
            sampler.run(**call)


@pytest.mark.parametrize("name", ["plain", "chees"])
def test_version_1_knows_its_model_by_the_gradients_at_its_chains(name, tmp_path):
    def tilted(x):
        """Only its gradient tells it from the original."""
        return v1.normal(x) + 0.1 * (x[:, 1] - tf.stop_gradient(x[:, 1]))

    folder = shutil.copytree(Path(v1.__file__).with_name(name), tmp_path / "run")
    kernel = {"kernel": functools.partial(nr.chees_hmc, step_size=1.0)} if name == "chees" else {}
    with pytest.raises(ValueError, match="gradient of the log density has changed"):
        nr.sample(tilted, v1.START_POINTS, checkpoint_dir=folder, **v1.OPTIONS, **kernel)


def test_version_1_goes_on_from_its_draws(finished, tmp_path):
    """It was stopped after 50 of its 60 draws, which `first_draws.npy` holds."""
    shutil.copytree(RELEASED / "v1", tmp_path / "run")
    start_points = np.load(tmp_path / "run" / "start_points.npy")
    sampler, checks = finished[0], []
    result = sampler.run(start_points, seed=1, checkpoint_dir=tmp_path / "run", callback=checks.append)
    assert [check.stage for check in checks] == ["draws"]
    assert result.converged
    assert result.draws.shape == (60, 32, 3)
    np.testing.assert_array_equal(result.draws[:50], np.load(tmp_path / "run" / "first_draws.npy"))
