"""The files of checkpoints, without a sampler."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

from tfp_nested_rhat._sampling.checkpoint import formats, lock
from tfp_nested_rhat._sampling.checkpoint.folder import Folder

VERSION_1 = Path(__file__).parents[2] / "released" / "v1" / "plain"
SAVED = formats.Saved({"note": "é"}, {"x": np.arange(6.0).reshape(2, 3)})
AWKWARD = ["run*", "run?", "run[1]", "run[", "run{1,2}", "run\\1", "run 1", "rün∞", os.fsdecode(b"run\xff")]


def assert_same_arrays(found, expected):
    assert list(found) == list(expected)
    for name, x in expected.items():
        np.testing.assert_array_equal(found[name], x, strict=True)


@pytest.mark.parametrize("name", AWKWARD)
def test_only_its_own_old_files_are_removed(name, tmp_path):
    folder = Folder(shutil.copytree(VERSION_1, tmp_path / name))
    sibling = Folder(tmp_path / "run1")
    with sibling.claimed():
        sibling.write(8, SAVED)
    (folder.path / "ckpt-9_temp").mkdir()
    for file in ("ckpt-9_temp/part", "ckpt-8", "8.npz", "tfp_nested_rhat-8.npz.bak", "tfp_nested_rhat-08.npz"):
        (folder.path / file).write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    paths = set(tmp_path.rglob("*"))

    with folder.claimed():
        assert folder.numbers() == {5, 6, 7}
        assert_same_arrays(folder.read(7).arrays, Folder(VERSION_1).read(7).arrays)
        for number in range(8, 13):
            folder.write(number, SAVED)
        assert folder.numbers() == {5, 6, 7, 10, 11, 12}
    assert {path: path.read_bytes() for path in before} == before
    assert set(tmp_path.rglob("*")) ^ paths == {folder.path / f"tfp_nested_rhat-{n}.npz" for n in (10, 11, 12)}


def test_any_name_and_dtype_comes_back(tmp_path):
    arrays = {
        "../a\\b\0é": np.array(True),
        "header.json": np.zeros([0, 2], np.int32),
        "half": np.array([1.5, -2], tf.bfloat16.as_numpy_dtype),
        "columns": np.asfortranarray(SAVED.arrays["x"]),
    }
    Folder(tmp_path).write(1, formats.Saved({"p": float("inf")}, arrays))
    header, found = Folder(tmp_path).read(1)
    assert (header["p"], header["format_version"]) == (np.inf, 4)
    assert_same_arrays(found, arrays)
    with np.load(tmp_path / "tfp_nested_rhat-1.npz") as plain:
        np.testing.assert_array_equal(plain["3"], arrays["columns"])


def test_no_wrong_byte_is_misread(tmp_path):
    Folder(tmp_path).write(1, SAVED)
    (path,) = tmp_path.iterdir()
    whole, header, num_noticed = path.read_bytes(), formats.read(path).header, 0
    for i in range(len(whole)):
        path.write_bytes(whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :])
        try:
            found = formats.read(path)
        except formats.DamagedError:
            num_noticed += 1
        else:
            assert found.header == header
            assert_same_arrays(found.arrays, SAVED.arrays)
    assert num_noticed > len(whole) / 2


def test_damage_to_version_1_is_reported(tmp_path):
    folder = Folder(shutil.copytree(VERSION_1, tmp_path / "run"))
    (folder.path / "ckpt-7.index").write_bytes(b"")
    (folder.path / "ckpt-6.data-00000-of-00001").write_bytes(b"\0" * 50_000)
    with pytest.warns(UserWarning, match=r"ckpt-7\.index' is damaged"):
        assert folder.numbers() == {5, 6}
    with pytest.warns(UserWarning, match="Checkpoint 6 .* is damaged"):
        assert folder.read(6) is None
    assert folder.read(5).header["num_windows"] == 5


def test_a_killed_process_frees_its_folder_although_its_child_lives(tmp_path):
    code = """
import os, pathlib, runpy, sys
with runpy.run_path(sys.argv[1])["locked"](pathlib.Path(sys.argv[2])):
    if os.fork() == 0:
        print("held", flush=True)
    sys.stdin.read()
    os._exit(0)
"""
    command = [sys.executable, "-c", code, lock.__file__, tmp_path / "tfp_nested_rhat.lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "held\n"
        for _ in range(2):
            with pytest.raises(ValueError, match="in use by another run"), Folder(tmp_path).claimed():
                pass
        holder.kill()
        holder.wait()
        with Folder(tmp_path).claimed():
            pass
    assert list(tmp_path.iterdir()) == []


def test_a_folder_in_use_is_known_under_another_name(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "run")
    second = Folder(tmp_path / "link").claimed()
    with Folder(tmp_path / "run").claimed(), pytest.raises(ValueError, match="in use by another run"), second:
        pass


def test_a_file_system_without_locks_is_used_with_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(UserWarning, match="has no locks"), Folder(tmp_path).claimed():
        Folder(tmp_path).write(1, SAVED)
    assert Folder(tmp_path).numbers() == {1}


def test_a_read_only_folder_can_be_read(tmp_path):
    folder = Folder(shutil.copytree(VERSION_1, tmp_path / "run"))
    folder.path.chmod(0o555)
    with folder.claimed():
        assert folder.read(7).header["stage"] == "DONE"
    folder.path.chmod(0o755)


def test_a_file_is_not_taken_for_a_folder(tmp_path):
    (tmp_path / "run").write_text("mine")
    with pytest.raises(ValueError, match="cannot be used as a folder"), Folder(tmp_path / "run").claimed():
        pass
    assert (tmp_path / "run").read_text() == "mine"
