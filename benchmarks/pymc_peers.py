"""Wall time to an ESS of 2,048 on models in PyMC: `nr.sample` on default settings, against PyMC's own samplers.

A first call is in a fresh process that has imported PyMC, and includes compiling. PyTensor keeps compiled code on
disk, so PyMC's own sampler is quicker on a second run. A refit gives the compiled model its data again. nutpie is
compiled with Numba, and shown with the better of its two metrics.

Each peer runs a chain on each core for 1,000 draws. The time of those draws is then scaled to the ESS that is wanted,
by the least bulk or tail ESS that they had.
"""

import argparse
import json
import logging
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

FOLDER, ESS, NUM_DRAWS = Path(os.environ.get("TFP_NESTED_RHAT_DATA", "data")) / "stan", 2048, 1000
CORES = len(os.sched_getaffinity(0))


def read(name):
    return {key: np.array(x) for key, x in json.loads((FOLDER / f"{name}.json").read_text()).items()}


def kidscore():
    d = read("kidiq")
    design = np.column_stack([d["mom_hs"] ** 0, d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"]])
    mean = design @ pm.Normal("beta", 0, 100, shape=4)
    pm.Normal("score", mean, pm.HalfCauchy("sigma", 2.5), observed=pm.Data("y", 1.0 * d["kid_score"]))


def wells():
    d = read("wells_data")
    design = np.column_stack([d["dist"] ** 0, d["dist"], d["arsenic"], d["educ"]])
    pm.Bernoulli("switched", logit_p=design @ pm.Normal("beta", 0, 5, shape=4), observed=pm.Data("y", d["switched"]))


def peregrines():
    d = read("GLM_Poisson_Data")
    rate = pm.math.exp(np.vander(d["year"], 4) @ pm.Normal("beta", 0, 10, shape=4))
    pm.Poisson("count", rate, observed=pm.Data("y", d["C"]))


def eight_schools():
    d = read("eight_schools")
    effect = pm.Normal("effect", pm.Normal("mean", 0, 5), pm.HalfCauchy("scale", 5), shape=8)
    pm.Normal("score", effect, d["sigma"], observed=pm.Data("y", 1.0 * d["y"]))


def radon():
    d = read("radon_mn")
    level = pm.Normal("mean", 0, 10) + pm.HalfNormal("scale", 1) * pm.Normal("z", shape=int(d["J"]))
    mean = level[d["county_idx"] - 1] + pm.Normal("slope", 0, 10) * d["floor_measure"]
    pm.Normal("log_radon", mean, pm.HalfNormal("sigma", 1), observed=pm.Data("y", d["log_radon"]))


def seeds():
    d = read("seeds_data")
    design = np.column_stack([d["x1"] ** 0, d["x1"], d["x2"], d["x1"] * d["x2"]])
    logit = design @ pm.Normal("beta", 0, 10, shape=4) + pm.Normal("plate", 0, pm.HalfNormal("scale", 1), shape=21)
    pm.Binomial("germinated", d["N"], logit_p=logit, observed=pm.Data("y", d["n"]))


MODELS = {fn.__name__: fn for fn in (kidscore, wells, peregrines, eight_schools, radon, seeds)}


def timed(fn):
    start, found = time.perf_counter(), fn()
    return time.perf_counter() - start, found


def ours(model):
    import tfp_nested_rhat as nr

    built, sampler = timed(lambda: nr.Sampler(nr.from_pymc(model), progress=False))
    runs = [timed(lambda i=i: sampler.run(data={"y": model["y"].get_value()}, seed=i)) for i in range(4)]
    note = "" if all(result.converged for _, result in runs) else "not converged"
    return built + runs[0][0], np.median([seconds for seconds, _ in runs[1:]]), note


def scaled(seconds, sampling, data, num_warmup):
    """The `seconds` of a call, of which `sampling` went to warmup and draws, had it drawn just enough."""
    ess = min(float(az.ess(data, method=method).to_dataarray().min()) for method in ("bulk", "tail"))
    divergences = int(data.sample_stats["diverging"].sum())
    extra = sampling * NUM_DRAWS / (NUM_DRAWS + num_warmup) * (ESS / ess - 1)
    return seconds + extra, f"{divergences} divergences" if divergences else ""


def nutpie(model):
    import nutpie

    built, compiled = timed(lambda: nutpie.compile_pymc_model(model, backend="numba"))

    def refit(low_rank):
        options = {"chains": CORES, "seed": 0, "progress_bar": False, "low_rank_modified_mass_matrix": low_rank}
        again = compiled.with_data(y=model["y"].get_value())
        seconds, data = timed(lambda: nutpie.sample(again, draws=NUM_DRAWS, tune=300, **options))
        return scaled(seconds, seconds, data, 300)

    refit(False)
    seconds, note = min(map(refit, [False, True]))
    return built + seconds, seconds, note


def through_pymc(model, sampler):
    options = {"chains": CORES, "cores": CORES, "progressbar": False, "compute_convergence_checks": False}
    seconds, data = timed(lambda: pm.sample(NUM_DRAWS, model=model, nuts_sampler=sampler, random_seed=0, **options))
    attrs = data.posterior.attrs | data.sample_stats.attrs
    seconds, note = scaled(seconds, attrs["sampling_time"], data, 1000)
    return seconds, np.nan, note


def measure(name, contender):
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    with pm.Model() as model:
        MODELS[name]()
    return {"ours": ours, "nutpie": nutpie}.get(contender, lambda model: through_pymc(model, contender))(model)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    contenders = ["ours", "nutpie", "pymc", "numpyro"]
    parser.add_argument("--contenders", nargs="+", choices=contenders, default=contenders)
    arguments, context = parser.parse_args(), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pymc"])
    print(f"| Model | {' | '.join(arguments.contenders)} |\n" + "|---" * (1 + len(arguments.contenders)) + "|")
    for name in arguments.only:
        cells = []
        for contender in arguments.contenders:
            with ProcessPoolExecutor(1, mp_context=context) as pool:
                first, refit, note = pool.submit(measure, name, contender).result()
            cells.append(f"{first:.1f}{f' / {refit:.2f}' * bool(refit > 0)}{f', {note}' * bool(note)}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
