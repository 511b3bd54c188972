"""What each mechanism of the sampler is worth: small Stan programs, hierarchies and random targets, without it.

A row counts the cases in which leaving it out changed anything. Of those, a case is lost if it no longer converges
within four times the usual gradients, and wrong if it passes with draws that fail a test at the level 0.0001. The cost
is the geometric mean of the ratio of all gradients, with its standard error. A lost case counts as far as it ran.
"""

import argparse
import functools
import json
import os
import warnings

import numpy as np
import random_targets
import stan_programs
from regressions import MAX_Z, CostLimit

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.mechanisms import Mechanism, all_but

PROGRAMS = "eight_ pilots seeds surgical rats GLM losscurve dugongs arma M0 kidscore hmm intercept_non"
# How many cases each family gives, and the most coordinates that one may have.
FAMILIES = {"hierarchies": (12, 32), "nonlinear": (20, 30), "mixtures": (20, 10)}
MAX_RATIO, MAX_USUAL, LEVEL = 4, 150, 1e-4
# These change nearly every run. The others are first left out together, and apart only if that changes anything.
ALWAYS = (
    "greedy_acceptance step_size_relief short_first_trajectories "
    "jitter step_size metric centre trajectory_length scouts peaks profile_moves reparameterization frozen_burn_in "
    "normalized_scales hidden_axes"
)
# A model is compiled for its pilots, so they cannot be left out afterwards.
NAMES = [x.name.lower() for x in Mechanism if x != Mechanism.PILOTS]


def cases():
    yield from (("stan", x) for x in stan_programs.references() if any(part in x for part in PROGRAMS.split()))
    for family, (count, most) in FAMILIES.items():
        seeds = [i for i in range(10 * count) if random_targets.any_target(i, family).description["size"] <= most]
        yield from ((family, i) for i in sorted(seeds[:count], key=lambda i: random_targets.model_of(i, family)))


def runner(family, case):
    """A sampler, its start points, and a test of whether a result is wrong."""
    if family == "stan":
        reference = stan_programs.references()[case]
        sampler = nr.Sampler(nr.from_stan(*stan_programs.files(case)), progress=False)
        is_sound = stan_programs.is_sound(reference)
        return sampler, None, lambda result: is_sound and stan_programs.largest_z(result, reference) > MAX_Z + 1
    target = random_targets.any_target(case, family)
    examiner = random_targets.Examiner(target, np.random.default_rng(case))
    sampler = random_targets.sampler_for(target)
    return sampler, target.starts, lambda result: min(examiner.p_values(np.asarray(result.draws)[0])) < LEVEL


def trials(names, path, job):
    """For each mechanism that changes the run. A case that is costly as it stands is passed over."""
    warnings.simplefilter("ignore")
    sampler, starts, is_wrong = runner(*job)

    def run(without, limit):
        # A new sampler would compile the model again.
        sampler._mechanisms = all_but(without)
        result = sampler.run(starts, seed=0, callback=CostLimit(limit))
        per_draw = result.total_gradient_evals / stan_programs.ESS
        outcome = "lost" if not result.converged else "wrong" if is_wrong(result) else "right"
        return {"outcome": outcome, "per_draw": per_draw, "in_sequence": result.num_gradient_evals}

    def changed(group):
        if group and (found := run(group, MAX_RATIO * usual["per_draw"] + 20)) != usual:
            if len(group) == 1:
                yield {"case": job, "without": group[0], "usual": usual} | found
            else:
                yield from (x for half in np.array_split(group, 2) for x in changed(half.tolist()))

    if (usual := run([], MAX_USUAL))["outcome"] != "right":
        return None
    groups = [[x] for x in names if x in ALWAYS.split()] + [[x for x in names if x not in ALWAYS.split()]]
    found = [x for group in groups for x in changed(group)]
    with open(path, "a") as log:
        log.writelines(json.dumps(x) + "\n" for x in found)
    return found


def report(names, found):
    print("| Without | Changed | Lost | Wrong | Cost |\n" + "|---" * 5 + "|")
    for name in names:
        own = [x for x in found if x["without"] == name]
        logs = np.log([x["per_draw"] / x["usual"]["per_draw"] for x in own])
        cost = f"{np.exp(logs.mean()):.2f} ± {logs.std() / len(logs) ** 0.5:.2f}" if own else "-"
        lost, wrong = (sum(x["outcome"] == outcome for x in own) for outcome in ("lost", "wrong"))
        print(f"| `{name}` | {len(own)} | {lost} | {wrong} | {cost} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, metavar="NAME", help="mechanisms")
    parser.add_argument("--log", default=os.devnull, help="a file that gets one line of JSON on each changed run")
    parser.add_argument("--families", nargs="+", choices=["stan", *FAMILIES], default=["stan", *FAMILIES])
    arguments = parser.parse_args()
    with random_targets.worker_for_each_core() as pool:
        work = functools.partial(trials, arguments.only, arguments.log)
        jobs = [x for x in cases() if x[0] in arguments.families]
        found = [x for x in pool.imap_unordered(work, jobs) if x is not None]
    print(f"{len(found)} cases.")
    report(arguments.only, [x for own in found for x in own])


if __name__ == "__main__":
    main()
