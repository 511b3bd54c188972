"""Stan programs: `nr.sample` on default settings, against Stan's NUTS.

The set "posteriordb" is the 30 of the outside data. The sets "simulated" and "held-out" are those of `simulated.py`.

Each of our medians is compared with that of the stored run of NUTS, as a z-score that allows for the errors of both.
The table gives the largest. Where that run is no reference, by its R-hat or its divergences, the figure is in brackets.

NUTS runs through stanli with one chain on each core. Its time is that of warmup, and of as many draws as give an ESS of
2,048 at the rate that it showed. Both times include compiling the program. Each run has a time limit.
"""

import argparse
import contextlib
import io
import json
import os
import re
import signal
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import simulated
import stanli
from arviz_stats.base import array_stats

import tfp_nested_rhat as nr

FOLDER, ESS = Path(os.environ.get("TFP_NESTED_RHAT_DATA", "data")) / "stan", 2048
HEAD = "Program | Converged | In sequence | Per draw | NUTS, per draw | Largest z | Seconds | NUTS, seconds"


SIMULATED, PROGRAMS = {"simulated": simulated.TUNED, "held-out": simulated.HELD_OUT}, Path(__file__).parent / "programs"
NUM_COMPARED = 24


def references(which="posteriordb"):
    """Those of simulated data are made when they are first needed."""
    if which == "posteriordb":
        return json.loads((FOLDER / "nuts.json").read_text())
    if not (path := PROGRAMS / f"{which}.json").exists():
        found = {f"simulated-{name}": nuts_reference(f"simulated-{name}") for name in SIMULATED[which]}
        path.write_text("{\n" + ",\n".join(f'"{name}": {json.dumps(x)}' for name, x in found.items()) + "\n}\n")
    return json.loads(path.read_text())


def nuts_reference(name):
    """As the outside data's were made: four chains of 1,000 warmup steps and 2,500 draws."""
    fit = (model := stanli.Model(*files(name))).sample(samples=2500, save_warmup=True, refresh=0)
    column = stanli.SAMPLER_COLUMNS.index
    draws, steps = parameters(model, fit)[..., 1000:], fit.sampler_stats[..., column("n_leapfrog__")]
    varies = draws.std(axis=(1, 2)) > 0
    draws, names = draws[varies], np.array(fit.names[: len(varies)])[varies]
    some = np.unique(np.r_[:3, np.linspace(0, len(names) - 1, NUM_COMPARED).astype(int)] % len(names))
    return {
        "per_draw": round((steps[:, :1000].sum() + steps[:, 1000:].sum() * ESS / least_ess(draws)) / ESS),
        "rhat": round(float(array_stats.rhat(draws).max()), 3),
        "divergences": int(fit.sampler_stats[:, 1000:, column("divergent__")].sum()),
        "names": names[some].tolist(),
        "median": [float(f"{x:.6g}") for x in np.median(draws[some], axis=(1, 2))],
        "ess_of_median": array_stats.ess(draws[some], method="median").round().tolist(),
    }


def parameters(model, fit):
    """`[parameters, chains, draws]`."""
    return np.moveaxis(fit.draws()[..., : len(model.constrained_names)], -1, 0)


def least_ess(draws):
    return np.nanmin([array_stats.ess(draws[draws.std(axis=(1, 2)) > 0], method=x) for x in ("bulk", "folded")])


def is_sound(reference):
    return reference["rhat"] <= 1.02 and reference["divergences"] < 10


def files(name):
    data, program = name.split("-")
    if data == "simulated":
        return PROGRAMS / f"{program}.stan", (simulated.TUNED | simulated.HELD_OUT)[program]()
    return FOLDER / f"{program}.stan", FOLDER / f"{data}.json"


def largest_z(result, reference):
    """The share of our draws below the median of NUTS should be a half."""
    scores = []
    for name, median, ess in zip(*(reference[key] for key in ("names", "median", "ess_of_median")), strict=True):
        variable, *index = re.findall(r"\w+", name)
        draws = result.draws[variable][(0, slice(None), *(int(i) - 1 for i in index))]
        if len(np.unique(draws)) > len(draws) / 2 and ess:
            scores.append(abs(np.mean(draws < median) - 0.5) / (0.5 * (1 / len(draws) + 1 / ess) ** 0.5))
    return max(scores, default=np.nan)


@contextlib.contextmanager
def time_limit(seconds):
    """Both samplers stop for Ctrl-C."""
    timer = threading.Timer(seconds, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    with contextlib.suppress(KeyboardInterrupt):
        yield
    timer.cancel()


def ours(name, seed, reference, limit=600):
    start = time.perf_counter()
    with time_limit(limit):
        result = nr.sample(nr.from_stan(*files(name)), seed=seed, progress=False)
    seconds = time.perf_counter() - start
    z = largest_z(result, reference) if result.converged else np.nan
    return result.converged, result.num_gradient_evals, result.total_gradient_evals / ESS, seconds, z


def nuts_seconds(name):
    cores, start, model = len(os.sched_getaffinity(0)), time.perf_counter(), stanli.Model(*files(name))
    with contextlib.redirect_stdout(log := io.StringIO()):
        fit = model.sample(chains=cores, refresh=1000)
    total, drawing = (
        time.perf_counter() - start,
        max(map(float, re.findall(r"(\S+) seconds \(Sampling", log.getvalue()))),
    )
    return total + drawing * (ESS / least_ess(parameters(model, fit)) - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=["posteriordb", *SIMULATED], default="posteriordb")
    parser.add_argument("--only", nargs="+", default=[], help="parts of the names of the programs to run")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each run")
    parser.add_argument("--no-nuts", action="store_true", help="do not time NUTS")
    arguments, ratios = parser.parse_args(), []
    warnings.simplefilter("ignore")
    print(f"| {HEAD} |\n" + "|---" * 8 + "|")
    for name, reference in references(arguments.set).items():
        if arguments.only and not any(part in name for part in arguments.only):
            continue
        runs = np.array(
            [ours(name, arguments.first_seed + i, reference, arguments.limit) for i in range(arguments.seeds)]
        )
        (in_sequence, per_draw, seconds), z = np.median(runs[:, 1:4], axis=0), np.fmax.reduce(runs[:, 4])
        theirs = np.nan
        with time_limit(arguments.limit):
            theirs = np.nan if arguments.no_nuts else nuts_seconds(name)
        cells = [name.split("-")[1], f"{runs[:, 0].sum():.0f} of {len(runs)}"]
        cells += [f"{x:,.0f}" for x in (in_sequence, per_draw, reference["per_draw"])]
        cells += [f"{z:.1f}" if is_sound(reference) else f"({z:.1f})"]
        cells += [f"{float(f'{x:.2g}'):,g}" for x in (seconds, theirs)]
        print("|", re.sub(r"\(?nan\)?", "-", " | ".join(cells)), "|", flush=True)
        # NUTS needs at least as long as it ran before it was stopped.
        theirs = arguments.limit if np.isnan(theirs) and not arguments.no_nuts else theirs
        ratios.append(np.array([reference["per_draw"] / per_draw, theirs / seconds]) * (runs[:, 0].mean() > 0.5))
    gradients, seconds = np.nanmedian(ratios, axis=0)
    print(f"In the median NUTS needs {gradients:.1f} times our gradients, and {seconds:.1f} times our time.")


if __name__ == "__main__":
    main()
