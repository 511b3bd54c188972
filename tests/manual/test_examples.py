import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from outputs import alarms

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
pytestmark = pytest.mark.slow


def run(script, *arguments):
    done = subprocess.run([sys.executable, EXAMPLES / script, *arguments], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_demo_fails_a_short_warmup_and_passes_a_long_one():
    short, long = run("demo.py").split("1000 warmup steps")
    assert "Not converged" in short
    assert "\nConverged" in long


def test_paper_at_a_tiny_scale_and_resumed(outside_data, tmp_path):
    arguments = "--scale", "tiny", "--out", tmp_path, "--german-credit", outside_data / "german.data-numeric"
    # The other targets take the same path, and most of the time. `test_targets.py` checks each.
    arguments += "--targets", "rosenbrock", "german_credit"
    first = run("paper/reproduce.py", *arguments)
    assert sorted(int(path.stem[-2:]) for path in tmp_path.glob("*.png")) == [1, *range(3, 13)]
    lost, *kept = sorted((tmp_path / "runs").glob("warmup-rosenbrock*"))
    lost.unlink()
    written = [path.stat().st_mtime_ns for path in kept]
    assert run("paper/reproduce.py", *arguments) == first
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == written


def test_pipeline(tmp_path):
    output = run("pipeline.py", tmp_path)
    assert re.search(r"'converged': <[^>]*numpy=True>", output)
    assert "\nConverged" in output
    assert alarms(output) == []
    assert all(json.loads((tmp_path / f"day_{day}.json").read_text())["converged"] for day in range(2))
