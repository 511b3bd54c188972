"""Regenerates every data figure of the paper. Finished runs are kept, so an interrupted command resumes."""

import argparse
import functools
import re
from pathlib import Path
from typing import NamedTuple

import experiments
import figures
import numpy as np
from tqdm.auto import tqdm


class Size(NamedTuple):
    num_chains: int
    max_steps: int
    num_seeds: int
    """For K=16, constrained and naive."""
    num_other_seeds: int
    other_k: tuple[int, ...] = (2, 8, 64, 256, 1024)


QUICK = {
    "rosenbrock": Size(2048, 1000, 10, 10),
    "eight_schools": Size(2048, 1000, 10, 3),
    "german_credit": Size(256, 1000, 2, 1, (2, 8, 64)),
    "pharmacokinetics": Size(128, 500, 2, 1, (2, 8, 64)),
    "bimodal": Size(256, 1000, 2, 1, (2, 8, 64)),
    "item_response": Size(64, 300, 1, 1, (8,)),
}
SCALES = {
    "tiny": {
        "motivation": (2, 20),
        "superchains": (4, 16),
        "replicates": 3,
        "reliability": (8, 1.0),
        "targets": dict.fromkeys(QUICK, Size(32, 10, 1, 1, (2,))),
    },
    "quick": {
        "motivation": (30, 1000),
        "superchains": (32, 1024),
        "replicates": 100,
        "reliability": (1024, 0.3),
        "targets": QUICK,
    },
    "full": {
        "motivation": (100, 1000),
        "superchains": (256, 1024),
        "replicates": 1000,
        "reliability": (1024, 0.04),
        "targets": dict.fromkeys(QUICK, Size(2048, 1000, 10, 10)),
    },
}


def cached(folder, experiment, *args, **unkeyed):
    """Runs an experiment unless its result is on disk. The file appears only once it is whole."""
    path = folder / (re.sub(r"[^\w.]+", "-", f"{experiment.__name__} {' '.join(map(str, args))}") + ".npz")
    if not path.exists():
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, **experiment(*args, **unkeyed))
        partial.replace(path)
    with np.load(path) as stored:
        return dict(stored)


def plan(scale, targets, run, german_credit):
    """Every run as a function of no arguments, under a key that says where its result goes."""
    jobs = {("ratio",): functools.partial(run, experiments.ratio_variance, scale["replicates"])}
    for steps in experiments.MOTIVATION_WARMUPS:
        jobs["motivation", steps] = functools.partial(run, experiments.motivation, steps, *scale["motivation"])
    for name in experiments.SIMPLE_TARGETS:
        jobs["variance", name] = functools.partial(run, experiments.superchain_variance, name, *scale["superchains"])
        jobs["reliability", name] = functools.partial(run, experiments.reliability, name, *scale["reliability"])
    for name in targets:
        size = scale["targets"][name]
        for design in (*sorted((16, *size.other_k)), "naive"):
            for seed in range(size.num_other_seeds if design in size.other_k else size.num_seeds):
                num_starts = size.num_chains if design == "naive" else design
                arguments = name, size.num_chains, size.max_steps, num_starts, seed
                jobs["warmup", name, design, seed] = functools.partial(
                    run, experiments.warmup, *arguments, german_credit_path=german_credit
                )
    return jobs


def stack_seeds(results, scale):
    seeds = {}
    for (_, name, design, _), result in ((key, x) for key, x in results.items() if key[0] == "warmup"):
        seeds.setdefault(name, {}).setdefault(design, []).append(result)
    return {
        name: {
            design: {key: np.array([run[key] for run in runs]) for key in runs[0]}
            | {"num_chains": scale["targets"][name].num_chains}
            for design, runs in designs.items()
        }
        for name, designs in seeds.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scale", choices=SCALES, default="quick", help="full is the paper's, and needs an accelerator"
    )
    parser.add_argument("--out", type=Path, default=Path("build/paper"))
    parser.add_argument("--targets", nargs="+", choices=QUICK, default=list(QUICK))
    parser.add_argument("--german-credit", metavar="PATH", help="the UCI file; without it the Gym downloads the data")
    arguments = parser.parse_args()
    scale, out = SCALES[arguments.scale], arguments.out
    if "german_credit" in arguments.targets:
        # Fail now, not half an hour in.
        experiments.chees_on("german_credit", arguments.german_credit)
    (out / "runs").mkdir(parents=True, exist_ok=True)

    results = {}
    jobs = plan(scale, arguments.targets, functools.partial(cached, out / "runs"), arguments.german_credit)
    for key in (bar := tqdm(jobs, unit="run")):
        bar.set_description(" ".join(map(str, key)))
        results[key] = jobs[key]()

    runs = stack_seeds(results, scale)
    motivation = {steps: results["motivation", steps] for steps in experiments.MOTIVATION_WARMUPS}
    variance, reliability = (
        {name: results[kind, name] for name in experiments.SIMPLE_TARGETS} for kind in ("variance", "reliability")
    )
    for number, figure in {
        1: figures.motivation(motivation),
        3: figures.superchain_variance(variance),
        4: figures.ratio_variance(results["ratio",]),
        5: figures.mean_squared_error(runs, every_k=False),
        6: figures.scatter(runs, 16),
        7: figures.shares(runs),
        8: figures.scatter(runs, "naive"),
        9: figures.mean_squared_error(runs, every_k=True),
        10: figures.shares_by_k(runs),
        11: figures.reliability(reliability),
        12: figures.delta_bound(),
    }.items():
        figure.savefig(out / f"figure_{number:02}.png", dpi=80)
    summary = figures.summary(motivation, runs)
    (out / "summary.md").write_text(summary)
    print(f"{summary}\nThe figures are in {out}.")


if __name__ == "__main__":
    main()
