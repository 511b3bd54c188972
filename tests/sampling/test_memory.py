"""Peak memory, in a process of its own."""

import sys

import numpy as np
import pytest
from helpers import python

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.density import observer

PROGRAM = """
data { int N; } parameters { real a; } model { a ~ normal(0, 1); }
generated quantities { array[N] real y = normal_rng(rep_vector(a, N), 1); int k = a > 0; real endless = log(k); }
"""
HEAD = f"""
import resource, tracemalloc, pytest, tfp_nested_rhat as nr
def fit(n, **options):
    return nr.sample(nr.from_stan({PROGRAM!r}, dict(N=n)), seed=0, **options)
fit(1)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("draws", "keep_draws", "copies"), [(1, True, 4), (3, True, 12), (1, False, 4), (3, False, 8)])
def test_it_is_within_what_the_guard_counts(draws, keep_draws, copies):
    code = f"""
tracemalloc.start()
str(fit(4000, num_results={draws}, keep_draws={keep_draws}))
print(tracemalloc.get_traced_memory()[1])
"""
    # The pieces that are worked on take up to 8 arrays of 16 MB.
    assert int(python(HEAD + code)) < copies * 2048 * 4000 * 8 + 2**27


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Other systems do not enforce the limit.")
def test_a_run_that_cannot_fit_under_the_limit_of_the_process_is_refused():
    code = """
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**30,) * 2)
for n, options in (50_000, {}), (50_000, dict(keep_draws=False)), (100, dict(num_results=999)):
    with pytest.raises(ValueError, match="GB of memory") as error:
        fit(n, callback=pytest.fail, **options)
    print(str(error.value).split()[0])
with pytest.raises(ValueError, match="Use fewer chains"):
    nr.sample(nr.from_stan("parameters { vector[5000] x; }"), callback=pytest.fail)
print(fit(6000).draws["y"].shape)
"""
    assert python(HEAD + code).split("\n")[:4] == [*["`num_subchains=128`"] * 2, "`num_results=999`", "(1, 2048, 6000)"]


@pytest.mark.parametrize("keep_draws", [True, False])
def test_pieces_give_the_diagnosis_of_the_whole(keep_draws, monkeypatch):
    model, options = nr.from_stan(PROGRAM, {"N": 7}), {"seed": 0, "num_subchains": 8, "num_results": 3}
    draws = nr.sample(model, **options).draws
    whole = nr.diagnose({name: x for name, x in draws.items() if name != "endless"}, 16)
    monkeypatch.setattr(observer, "_PIECE_SIZE", 3 * 3 * 128)
    found = nr.sample(model, keep_draws=keep_draws, **options).diagnosis
    assert found.status["endless"] == nr.Status.UNTESTED
    for name in whole.mean:
        np.testing.assert_allclose(found.rhat[name] - 1, whole.rhat[name] - 1, 1e-9)
        np.testing.assert_allclose(found.mean[name], draws[name].mean((0, 1)), 1e-9)
