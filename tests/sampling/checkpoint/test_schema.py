"""Version 4 holds all of a run, under names of its own, and has rules for what is missing or unknown."""

import copy
import io
import json
import warnings

import numpy as np
import pytest
from helpers import assert_shares
from sampling.posteriors import cauchy, funnel, starts, two_modes

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling import schedule
from tfp_nested_rhat._sampling.checkpoint import formats, schema
from tfp_nested_rhat._sampling.checkpoint.folder import Folder
from tfp_nested_rhat._sampling.run.state import STAGES

pytestmark = pytest.mark.filterwarnings("ignore:.*transitions diverged")


def fit(fn=two_modes, width=12, **options):
    return nr.sample(nr.from_numpy(fn), starts(4, width), seed=0, num_subchains=16, **options)


def through_a_file(run):
    formats.write(file := io.BytesIO(), schema.from_run(run, 1))
    return formats.read(file)


@pytest.fixture(scope="module")
def windows():
    """The last checkpoint in each stage of a run with two modes."""
    advance, saved = schedule.advance, {}

    def saving(setup, run):
        run = advance(setup, run)
        saved[run.stage] = through_a_file(run)
        return run

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "advance", saving)
        fit()
    return saved


def records(x, kind):
    """The fields of each record of a `kind` in a header."""
    if isinstance(x, dict) and x.get("record") == kind:
        yield x["fields"]
    for item in x.values() if isinstance(x, dict) else x if isinstance(x, list) else ():
        yield from records(item, kind)


def resumed(saved, folder, kind, change):
    header = copy.deepcopy(saved.header)
    for fields in list(records(header, kind)):
        change(fields)
    assert json.dumps(header) != json.dumps(saved.header)
    Folder(folder).write(header["num_windows"], saved._replace(header=header))
    return fit(checkpoint_dir=folder)


def assert_right(result):
    assert result.converged
    assert_shares(result.draws[0, :, 0] > 0, 0.75)


def test_the_schema_lists_every_field():
    in_the_header = {"run": {"settings", "layout", "num_windows"}}
    for kind, (cls, _) in schema.RECORDS.items():
        listed = {attribute for _, attribute, _ in schema.fields_of(kind)}
        assert listed | in_the_header.get(kind, set()) == set(cls._fields), kind


def test_a_file_names_no_class(windows):
    assert set(windows) == set(STAGES)
    text = json.dumps([saved.header for saved in windows.values()])
    assert [cls for cls, _ in schema.RECORDS.values() if f'"{cls.__name__}"' in text] == []


@pytest.mark.parametrize("options", [{}, {"num_warmup_steps": 120}], ids=["rule", "fixed"])
@pytest.mark.parametrize(("fn", "width"), [(funnel, 2), (cauchy, 2), (two_modes, 12)])
@pytest.mark.slow
def test_a_run_that_is_read_back_after_every_window_has_the_same_draws(fn, width, options, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.ConvergenceWarning)
        expected, advance = fit(fn, width, **options), schedule.advance
        monkeypatch.setattr(schedule, "advance", lambda *x: schema.to_run(through_a_file(advance(*x))))
        result = fit(fn, width, **options)
    np.testing.assert_array_equal(result.draws, expected.draws)
    assert repr(result) == repr(expected)


NEW = {"record": "something new", "fields": {"value": 1}}
CHANGES = {
    "no adaptations": ("tuning", lambda x: x.pop("adaptations")),
    "another adaptation": ("tuning", lambda x: x["adaptations"]["named"].update(other=NEW)),
    "adaptations of other kinds": ("tuning", lambda x: x["adaptations"]["named"].update(step_size=NEW, per_chain=NEW)),
    "another move": ("mode", lambda x: x.update(tails=NEW, other=NEW)),
    "another stopping rule": ("progress", lambda x: x.update(state=NEW)),
    "no reference": ("run", lambda x: x.pop("reference")),
    "another stage": ("progress", lambda x: x.update(stage="other")),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.slow
def test_what_is_missing_or_unknown_is_learned_again(windows, name, tmp_path):
    for stage in set(STAGES) - {"finished"}:
        (folder := tmp_path / stage).mkdir()
        assert_right(resumed(windows[stage], folder, *CHANGES[name]))


def test_a_finished_run_keeps_its_draws_whatever_tuned_it(windows, tmp_path):
    result = resumed(windows["finished"], tmp_path, *CHANGES["adaptations of other kinds"])
    np.testing.assert_array_equal(result.draws, fit().draws)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("run", lambda x: x.update(reparameterization=[NEW]), "it holds a 'something new'"),
        ("ensemble", lambda x: x.pop("state"), r"its 'ensemble' lacks \['state'\]"),
    ],
)
def test_positions_that_cannot_be_understood_are_refused(windows, tmp_path, kind, change, message):
    with pytest.raises(ValueError, match=f"later release: {message}. Nothing was overwritten"):
        resumed(windows["burn-in"], tmp_path, kind, change)
