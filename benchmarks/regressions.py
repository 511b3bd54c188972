"""Whether a change to the sampler made anything worse: the Stan programs, hierarchies and random targets, against a
stored run.

Costs are counts of gradients, and a Stan program is stopped by its count too, so no figure but the seconds depends on
the machine's load. Ratios are geometric means over the cases that converged in both runs, with their standard errors.
A pass is "wrong" if a test of its draws fails, as it does for about one in 50 sets of independent draws too.
"""

import argparse
import functools
import itertools
import json
import time
import warnings
from pathlib import Path

import numpy as np
import random_targets
import stan_programs
from hierarchies import random_hierarchy
from mixtures import random_target

import tfp_nested_rhat as nr

STORED = Path(__file__).with_suffix(".jsonl")
SUITES = ("stan", "hierarchies", "random")
NUM_HIERARCHIES, NUM_RANDOM = 60, 200
MAX_PER_DRAW = 1000
# With about a thousand medians to compare in all, chance gives a larger z once in a hundred runs.
MAX_Z = 4.4
COSTS = ("in_sequence", "per_draw", "seconds")


class CostLimit:
    """A callback that interrupts a run at a cost `per_draw`. It counts all chains for each gradient in sequence."""

    def __init__(self, per_draw=MAX_PER_DRAW):
        self._left, self._in_sequence, self._num_chains = per_draw * stan_programs.ESS, 0, 0

    def __call__(self, check):
        # Those of the last check, or the pilots' exploration would count as the work of all the chains.
        self._left -= (check.num_gradient_evals - self._in_sequence) * self._num_chains
        self._in_sequence, self._num_chains = check.num_gradient_evals, check.num_chains
        if self._left < 0 and check.stage == "warmup":
            raise KeyboardInterrupt


def stan_trial(name, seed, options):
    reference, start = stan_programs.references()[name], time.perf_counter()
    result = nr.sample(nr.from_stan(*stan_programs.files(name)), seed=seed, callback=CostLimit(), **options)
    is_checked = result.converged and stan_programs.is_sound(reference)
    return {
        "converged": result.converged,
        "wrong": bool(is_checked and stan_programs.largest_z(result, reference) > MAX_Z),
        "in_sequence": result.num_gradient_evals,
        "per_draw": result.total_gradient_evals / stan_programs.ESS,
        "seconds": time.perf_counter() - start,
    }


def trial(suite, case, seed, options):
    warnings.simplefilter("ignore")
    if suite == "stan":
        found = stan_trial(case, seed, options)
    else:
        target = random_hierarchy(case) if suite == "hierarchies" else random_target(case)
        found = random_targets.examine(target, [case, seed], options)
        found["wrong"] = found["converged"] and min(found["ours"]) < random_targets.LEVEL
    kept = {key: found[key] for key in ("converged", "wrong")} | {key: round(found[key], 1) for key in COSTS}
    return {"suite": suite, "case": case} | kept


def trials(seed, options, job):
    suite, cases = job
    return [trial(suite, case, seed, options) for case in cases]


def jobs(suites):
    """Random targets that share a compiled model go together. The longest jobs come first."""

    def model_of(case):
        description = random_target(case).description
        return description["size"], description["modes"]

    if "stan" in suites:
        yield from (("stan", [name]) for name in stan_programs.references())
    if "random" in suites:
        groups = itertools.groupby(sorted(range(NUM_RANDOM), key=model_of, reverse=True), model_of)
        yield from (("random", list(cases)) for _, cases in groups)
    if "hierarchies" in suites:
        yield from (("hierarchies", [case]) for case in range(NUM_HIERARCHIES))


def run(suites, seed, options):
    with random_targets.worker_for_each_core() as pool:
        found = pool.imap_unordered(functools.partial(trials, seed, options), jobs(suites))
        return sorted(itertools.chain.from_iterable(found), key=lambda x: (x["suite"], x["case"]))


def ratio(pairs, cost):
    logs = np.log([max(new[cost], 0.1) / max(old[cost], 0.1) for old, new in pairs])
    return f"{np.exp(logs.mean()):.2f} ± {logs.std() / len(logs) ** 0.5:.2f}" if len(logs) else "-"


def compare(stored, present):
    """Prints a row for each suite, as stored / present, and then the cases whose outcome changed."""
    before, changes = {(x["suite"], x["case"]): x for x in stored}, []
    print("| Suite | Cases | Refused | Wrong | In sequence | Per draw | Seconds |\n" + "|---" * 7 + "|")
    for suite, own in itertools.groupby(present, lambda x: x["suite"]):
        pairs = [(before[suite, x["case"]], x) for x in own]
        refused = " / ".join(str(sum(not x["converged"] for x in side)) for side in zip(*pairs, strict=True))
        wrong = " / ".join(str(sum(x["wrong"] for x in side)) for side in zip(*pairs, strict=True))
        both = [(old, new) for old, new in pairs if old["converged"] and new["converged"]]
        print(f"| {' | '.join([suite, str(len(pairs)), refused, wrong, *(ratio(both, cost) for cost in COSTS)])} |")
        changed = [(old, new) for old, new in pairs if outcome(old) != outcome(new)]
        changes += [f"{suite} {new['case']}: {outcome(old)}, now {outcome(new)}" for old, new in changed]
    print(*changes, sep="\n")


def outcome(trial):
    return "wrong" if trial["wrong"] else "converged" if trial["converged"] else "refused"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--seed", type=int, default=0, help="of the sampler. The targets are always the same")
    parser.add_argument("--without", nargs="+", default=[], help="the sampler's mechanisms to leave out")
    parser.add_argument("--against", type=Path, default=STORED, help="the stored run to compare with")
    parser.add_argument("--store", type=Path, help="a file in which to store this run")
    arguments = parser.parse_args()
    stored = arguments.against.read_text().splitlines() if arguments.against.exists() else []
    if not (stored or arguments.store):
        parser.error(f"there is no stored run at {arguments.against}. Make one with --store")
    options = {"progress": False} | ({"_without": tuple(arguments.without)} if arguments.without else {})
    present = run(arguments.suites, arguments.seed, options)
    if arguments.store:
        arguments.store.write_text("".join(json.dumps(x) + "\n" for x in present))
    if stored:
        compare(list(map(json.loads, stored)), present)


if __name__ == "__main__":
    main()
