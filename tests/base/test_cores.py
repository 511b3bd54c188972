"""How many cores a container gives."""

import os

import pytest

from tfp_nested_rhat._base import machine

_VERSION_1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "400000 100000"}, 4),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("0::/pod/app", {"pod/cpu.max": "300000 100000", "pod/app/cpu.max": "500000 100000"}, 3),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/a", _VERSION_1 | {"cpu,cpuacct/cpu.cfs_quota_us": "200000"}, 2),
        ("2:cpu,cpuacct:/", _VERSION_1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 8),
        ("", {}, 8),
    ],
)
def test_the_least_quota_counts_and_is_rounded_up(groups, files, expected, tmp_path, monkeypatch, request):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    machine._cpu_quotas.cache_clear()
    request.addfinalizer(machine._cpu_quotas.cache_clear)
    assert machine.num_cores() == expected
