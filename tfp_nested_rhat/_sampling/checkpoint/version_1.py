"""The migration of version 1, in which every chain ran from the start, and each replica saved its own."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._sampling import schedule
from tfp_nested_rhat._sampling.adaptation.step_size import Tuning
from tfp_nested_rhat._sampling.autocorrelation import Anchor
from tfp_nested_rhat._sampling.chains import Chains, Ensemble, KernelResults
from tfp_nested_rhat._sampling.checkpoint.formats import Saved
from tfp_nested_rhat._sampling.density.counter import Meter
from tfp_nested_rhat._sampling.density.fingerprint import NUM_PROBES, Origin
from tfp_nested_rhat._sampling.density.observer import columns
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.drawing import Drawing
from tfp_nested_rhat._sampling.run.settings import Settings
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Draws, Findings, Finished, Run
from tfp_nested_rhat._sampling.transforms.metric import diagonal_metric
from tfp_nested_rhat._sampling.warmup.burn_in import Mixing
from tfp_nested_rhat._sampling.warmup.stages import Holding

_SCALE = "shards/0/kernel_results/scale"
_STATS = ("acceptance_rate", "diverging", "n_steps", "step_size")


def layout(saved: Saved) -> dict[str, str]:
    """Only the default kernel has scales."""
    arrays = {name.removeprefix("shards/0/"): x for name, x in saved.arrays.items()}
    draw = {name: f"{x.dtype}{list(x.shape[1:])}" for name, x in arrays.items() if name.startswith("draw/")}
    kernel = {name: f"{x.dtype}{list(x.shape)}" for name, x in arrays.items() if name.startswith("kernel_results/")}
    return draw if _SCALE in saved.arrays else draw | kernel


def origins(saved: Saved) -> Iterator[Origin]:
    """What the checkpoint knows of its model: the log density at the starts, and gradients at the chains."""
    arrays = saved.arrays
    log_prob = arrays["origin/log_prob"][:, None]
    yield Origin(arrays["origin/points"], log_prob, 1e-6 * (1 + np.abs(log_prob)))

    # Another kernel than ChEES-HMC may hold gradients in coordinates of its own.
    names = "\n".join(arrays)
    found = re.search(r"^(shards/0/kernel_results/(inner_results/)+)max_trajectory_length$", names, re.MULTILINE)
    if found is None or "/transformed_state" in names:
        return
    accepted = f"{found[1]}inner_results/accepted_results"
    if (gradient := arrays.get(f"{accepted}/grads_target_log_prob/0")) is None:
        return
    values = np.column_stack([arrays[f"{accepted}/target_log_prob"], gradient])
    if (chains := np.flatnonzero(np.isfinite(values).all(axis=1))).size:
        chains = chains[:: max(1, chains.size // NUM_PROBES)][:NUM_PROBES]
        # XLA's rounding was not measured. A hundredth of the usual gradient moves a posterior by as much of its width.
        errors = np.broadcast_to(0.01 * np.abs(values[chains]).max(axis=0), values[chains].shape)
        yield Origin(arrays["shards/0/position"][chains], values[chains], errors)


def to_run(saved: Saved, origin: Origin, setup: Setup, target: Target) -> Run:
    """Draws stay as they are. A warmup goes on from the positions of its chains, which are those of `target`."""
    header, settings = saved.header, Settings(**saved.header["settings"])
    ensemble = _ensemble(saved, setup, target)
    return Run(
        settings,
        setup.layout,
        origin,
        ensemble,
        _phase(saved, setup, ensemble),
        budget_from=(
            header["warmup_limit"] - settings.warmup_budget,
            ensemble.num_gradient_evals,
            ensemble.total_gradient_evals,
        ),
        num_windows=header["num_windows"],
        num_draw_steps=header["num_steps"] - header["num_warmup_steps"],
        findings=Findings(confirmed=header["confirmed"], drifting=tuple(header["drifting"])),
        history=tuple(Check(**check, num_chains=settings.num_chains) for check in header["history"]),
        draws=_draws(saved, setup),
    )


def _gathered(saved: Saved, setup: Setup, pattern: str, names: list[str], axis: int = 0) -> list[np.ndarray]:
    """Arrays of all replicas, joined along their chain `axis`."""
    shards = range(len(setup.replicas.local_ids))
    local = [[saved.arrays[pattern.format(i) + name].swapaxes(0, axis) for name in names] for i in shards]
    return [x.swapaxes(0, axis) for x in setup.replicas.gather(local)]


def _ensemble(saved: Saved, setup: Setup, target: Target) -> Ensemble:
    header, arrays = saved
    names = ["position", "gradient_evals", "tally/divergences", "idle_steps", *(f"draw/stats/{x}" for x in _STATS)]
    position, gradients, divergences, *latest = _gathered(saved, setup, "shards/{}/", names)
    log_prob, gradient = Meter(target)(position)
    tuning: tuple[Tuning] | KernelResults
    if _SCALE in arrays:
        step_size = float(arrays["shards/0/kernel_results/inner_results/new_step_size"])
        longest = float(arrays["shards/0/kernel_results/inner_results/inner_results/max_trajectory_length"])
        metric, centre = diagonal_metric(arrays[_SCALE]), np.median(position, axis=0).astype(float)
        tuning = (Tuning(metric, centre, step_size, max(longest / 2, step_size)),)
    else:
        prefixes = [f"shards/{i}/kernel_results/" for i in range(len(setup.replicas.local_ids))]
        results = ({n.removeprefix(p): x for n, x in arrays.items() if n.startswith(p)} for p in prefixes)
        tuning, gradient = KernelResults(tuple(results), header["frozen_at"]), gradient[:, :0]
    # Two gradients were spent at the start.
    gradients = gradients + 2 * gradients.any()
    counts = header["num_steps"], int(gradients.max()), int(gradients.sum()), int(divergences.sum())
    return Ensemble(Chains(position, log_prob, gradient, *latest), tuning, np.array(header["seed"], np.int32), *counts)


def _phase(saved: Saved, setup: Setup, ensemble: Ensemble) -> Any:
    header, anchor = saved.header, None
    if header["settings"]["num_warmup_steps"] and (snapshot := saved.arrays.get("anchor")) is not None:
        position = snapshot[:, :-1]
        num_steps = header["history"][header["anchor_check"]]["num_steps"] if header["history"] else 0
        anchor = Anchor.of(Chains.at(position, snapshot[:, -1], position), (), num_steps)
    steps_left = header["warmup_limit"] - header["num_warmup_steps"]
    if header["stage"] == "ADAPTING":
        return schedule.first_phase(ensemble) if anchor is None else Mixing(anchor)
    if header["stage"] == "SETTLING":
        return Holding(steps_left if anchor else min(steps_left, header["num_steps"] // 5), anchor)
    return Drawing(header["draws_wanted"], anchor) if header["stage"] == "DRAWING" else Finished()


def _draws(saved: Saved, setup: Setup) -> Draws:
    header, names = saved.header, list(setup.observe.layout())
    if not header["num_draws"]:
        return Draws()
    # The last column is the log density.
    moments = _gathered(saved, setup, "shards/{}/tally/moments/", ["origin", "offset", "spread"])
    dtype = columns(setup.observe.like).dtype
    blocks = (tuple(_gathered(saved, setup, f"draws/{b}/{{}}/", names, axis=1)) for b in range(header["num_blocks"]))
    return Draws(header["num_draws"], tuple(x[:, :-1].astype(dtype) for x in moments), tuple(blocks))
