"""A run as a header and named arrays, and back."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._nests import Nest, path_names
from tfp_nested_rhat._sampling.checkpoint.formats import Saved
from tfp_nested_rhat._sampling.ensemble import Ensemble
from tfp_nested_rhat._sampling.origin import NUM_PROBES, Origin
from tfp_nested_rhat._sampling.run import Anchor, Run, Stage
from tfp_nested_rhat._sampling.stopping import Check

_COUNTERS = ("warmup_limit", "num_windows", "num_steps", "num_warmup_steps", "frozen_at", "num_draws", "draws_wanted")


def from_run(run: Run, num_replicas: int) -> Saved:
    header = {
        "settings": dataclasses.asdict(run.settings),
        "num_replicas": num_replicas,
        "seed": run.seed.tolist(),
        **{name: getattr(run, name) for name in (*_COUNTERS, "confirmed", "drifting")},
        "stage": run.stage.name,
        "anchor_check": None if run.anchor is None else run.anchor.check_index,
        "history": [check._asdict() for check in run.history],
        "num_blocks": len(run.draws),
    }
    return Saved(header, _arrays(run))


def to_run(saved: Saved, fresh: Run, ensemble: Ensemble) -> Run:
    """`fresh` is the same run at an earlier window, and gives the structure."""
    header, arrays = saved

    def read(prefix: str, like: Nest) -> Nest:
        flat = [tf.constant(arrays[f"{prefix}/{name}"]) for name in path_names(like)]
        return tf.nest.pack_sequence_as(like, flat, expand_composites=True)

    shards = read("shards", fresh.shards)
    anchor = header["anchor_check"]
    return fresh._replace(
        **{name: header[name] for name in _COUNTERS},
        origin=fresh.origin._replace(num_gradient_evals=int(arrays.get("origin/num_gradient_evals", 0))),
        shards=shards,
        summary=ensemble.summarize(shards),
        stage=Stage[header["stage"]],
        anchor=None if anchor is None else Anchor(anchor, tf.constant(arrays["anchor"])),
        confirmed=header["confirmed"],
        drifting=tuple(header["drifting"]),
        history=tuple(Check(**check) for check in header["history"]),
        draws=tuple(read(f"draws/{i}", tuple(s.draw for s in shards)) for i in range(header["num_blocks"])),
    )


def difference(saved: Saved, run: Run, ensemble: Ensemble, compare_settings: bool) -> str | None:
    """What shows that `saved` is of another run, if anything does."""
    header, arrays = saved
    theirs = header["settings"] | {name: header[name] for name in ("num_replicas", "seed")}
    settings = dataclasses.asdict(run.settings) if compare_settings else {}
    for name, value in (settings | {"num_replicas": ensemble.replicas.count, "seed": run.seed.tolist()}).items():
        if theirs[name] != value:
            return f"its `{name}` is {theirs[name]}, and this one's is {value}"
    if (old := arrays["origin/points"]).shape != (new := np.asarray(run.origin.points)).shape:
        return f"its model's shape is {old.shape[1:]} when unconstrained, and this one's is {new.shape[1:]}"
    before, now = (
        {name: f"{x.dtype}{list(x.shape)}" for name, x in named.items() if name.startswith("shards")}
        for named in (arrays, _arrays(run._replace(draws=())))
    )
    for name in sorted(before | now, key=lambda name: "/draw/" not in name):
        if before.get(name) != now.get(name):
            found, expected = before.get(name, "absent"), now.get(name, "absent")
            return f"its model or kernel differs in shape, with {name} {found} and not {expected}"
    # The model comes first, since default start points change with it.
    for origin in _origins(saved):
        if change := ensemble.origin(origin.points).change_from(origin):
            return change
    return None if np.allclose(old, new, rtol=1e-5, atol=1e-5) else "its `start_points` differ"


def _arrays(run: Run) -> dict[str, np.ndarray]:
    nest = {"origin": run.origin, "shards": run.shards, "draws": run.draws}
    nest |= {"anchor": run.anchor.snapshot} if run.anchor else {}
    return dict(zip(path_names(nest), map(np.asarray, tf.nest.flatten(nest, expand_composites=True)), strict=True))


def _origins(saved: Saved) -> Iterator[Origin]:
    """What the checkpoint knows of its model."""
    header, arrays = saved
    points = tf.constant(arrays["origin/points"])
    if header["format_version"] > 1:
        yield Origin(points, arrays["origin/values"], arrays["origin/errors"])
        return
    # Version 1 has only the log density at the starts, and allowed it this error.
    log_prob = arrays["origin/log_prob"][:, None]
    yield Origin(points, log_prob, 1e-6 * (1 + np.abs(log_prob)))
    yield from _origin_at_the_chains(arrays)


def _origin_at_the_chains(arrays: dict[str, np.ndarray]) -> Iterator[Origin]:
    """From version 1's results of ChEES-HMC. Another kernel may hold gradients in coordinates of its own."""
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
        yield Origin(tf.constant(arrays["shards/0/position"][chains]), values[chains], errors)
