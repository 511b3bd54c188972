"""A diagnosis in words and as a table."""

from collections.abc import Sequence

import numpy as np

from tfp_nested_rhat._backends import backend_of
from tfp_nested_rhat._base.nests import declared_order, flatten, quantity_names
from tfp_nested_rhat._draws.labels import Names
from tfp_nested_rhat._verdict.findings import Findings
from tfp_nested_rhat._verdict.pages import Page, estimate, number
from tfp_nested_rhat._verdict.status import CLASSIC_MIN_DRAWS, CLASSIC_THRESHOLD, Status

QUANTITY_FIELDS = (
    "status",
    "mean",
    "stddev",
    "mcse",
    "ess",
    "rhat",
    "nonstationary_variance",
    "nonstationary_variance_bound",
    "p_value",
    "spread_p_value",
)
_HEADS = (
    "",
    "mean",
    "sd",
    "ESS",
    "nested R-hat",
    "start effect",
    "upper bound",
    "p (location)",
    "p (spread)",
    "status",
)
ERROR_NOTE = "After ± comes the Monte Carlo standard error, and ESS is the effective sample size of the mean."
_EFFECT_NOTE = "The start effect is what the start points add to the variance of a chain's mean."
_MAX_ROWS = 12
_MAX_NAMES = 3

# The first sentence is the finding, and the rest is advice.
_FAILURES = {
    Status.UNCONFIRMED: "warmup stopped while the chains were still correlated with their earlier positions. "
    "Warm up for longer.",
    Status.THIN_NECK: "the superchains agree, but may all have missed the neck of a funnel. Write the model in a "
    "non-centred form.",
    Status.FEW_STARTS: "a mode that matters was found by only one start, so other modes were probably missed. Run "
    "again with more starts, such as four times the `num_superchains` and a quarter of the `num_subchains`.",
    Status.THIN_TAILS: "the superchains agree, but have all missed part of a tail. Tighten "
    "the prior if such values are absurd.",
    Status.ROUNDED: "the log density is so large that its rounding biases every chain alike. Use float64, or drop "
    "its constant terms.",
    Status.UNCALIBRATED: "`kernel` is not calibrated, so its chains can agree on the wrong distribution. Wrap it in "
    "`tfp.mcmc.MetropolisHastings`.",
    Status.DRIFTING: "the superchains agree, but were still moving together. Warm up for longer.",
    Status.SPREAD: "the superchains differ in spread for {}. Warm up for longer; if that does not help, see how "
    "they differ with `plots.superchains`.",
    Status.LOCATION: "the superchains differ in location for {}. Warm up for longer; if that does not help, see "
    "how they differ with `plots.superchains`.",
    Status.SEPARATED: "the superchains agree, but the chains form groups that never overlap in {}, as in separate "
    "modes, so the share of draws in each means nothing. Use a sampler that moves between modes. If each chain "
    "had its own start, group them with `cluster_superchains`.",
    Status.TOO_SMALL: "the design is too small to tell. Use more chains, such as 16 superchains of 128, or at "
    f"least {CLASSIC_MIN_DRAWS} draws per chain.",
    Status.STUCK: "chains have not moved{in_names}. Check the acceptance rate, and try a smaller step size or "
    "other start points.",
    Status.BAD_GRADIENT: "the gradient is NaN or infinite{in_names} where the log density is finite, so no chain can "
    "go there. Look for a power, square root or norm of 0, or a `tf.where` whose unused branch is NaN.",
    Status.NOT_FINITE: "some draws of {} are not finite, or so large that their spread overflows. Check the log "
    "density, the start points and any derived quantities.",
}


def has_values(diagnosis: Findings) -> bool:
    """False inside a graph, for a stack of diagnoses, and for a nest of shapes or the like."""
    x = diagnosis.converged
    if not (xp := backend_of(x)).owns(x) or xp.is_traced(x):
        return False
    return np.shape(x) == () and np.asarray(x).dtype == bool


def columns(diagnosis: Findings) -> dict[str, np.ndarray]:
    """Each per-quantity field as one flat array, in the order of `quantity_names`."""
    return {
        field: np.concatenate([np.ravel(part) for part in flatten(getattr(diagnosis, field))])
        for field in QUANTITY_FIELDS
    }


def worst_first(table: dict[str, np.ndarray]) -> np.ndarray:
    severity = np.where(np.isin(table["status"], [Status.CONSTANT, Status.UNTESTED]), -1, table["status"])
    return np.lexsort([-table["rhat"], np.fmin(table["p_value"], table["spread_p_value"]), -severity])


def headline(diagnosis: Findings, cause: str = "") -> str:
    """What was found, and what to do next. A known `cause` takes the place of the usual advice."""
    table, reason = columns(diagnosis), Status(int(diagnosis.reason))
    order = worst_first(table)
    if reason is not Status.OK:
        culprits = order[table["status"][order] == reason]
        names = listed(_names(diagnosis, culprits))
        finding, advice = _FAILURES[reason].split(". ", 1)
        text = f"Not converged: {finding.format(names, in_names=names and f' in {names}')}. {cause or advice}"
    elif diagnosis.used_classic_rule:
        text = "Converged: the chains agree in location and spread."
    else:
        bound = np.nanmax(table["nonstationary_variance_bound"])
        text = (
            "Converged: the superchains agree in location and spread. Their start points add at most "
            f"{_percent(bound)} to the variance of a chain's mean."
        )
    if len(isolated := order[table["status"][order] == Status.ISOLATED]):
        text += (
            f" Warning: some chains never overlap the others in {listed(_names(diagnosis, isolated))}. They may be "
            "stuck in a separate mode, or only slow: look at `plots.superchains` before you trust the estimates."
        )
    if diagnosis.used_classic_rule and reason is not Status.NOT_FINITE:
        text += f" With so few subchains the classic rule applies: R-hat over all chains below {CLASSIC_THRESHOLD}."
    for status, words in (Status.CONSTANT, "Constant"), (Status.UNTESTED, "Not finite"):
        if count := np.sum(table["status"] == status):
            text += f" {words}, and so not tested: {count:,} of {len(order):,} quantities."
    return text


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_NAMES:,} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(map(printable, names[:_MAX_NAMES])) + more


def printable(name: str) -> str:
    """A name that cannot break a line or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def names(diagnosis: Findings, for_table: bool = False) -> list[str]:
    known = getattr(diagnosis, "_names", Names())
    return quantity_names(diagnosis.rhat, labels=known.labels if known.in_tables or not for_table else ())


def _names(diagnosis: Findings, indices: np.ndarray) -> list[str]:
    every = names(diagnosis)
    return [every[i] for i in indices]


def reading_order(diagnosis: Findings) -> np.ndarray:
    """The model's own order if all is well, and otherwise the worst first."""
    table = columns(diagnosis)
    if not diagnosis.converged or Status.ISOLATED in table["status"]:
        return worst_first(table)
    places = np.split(np.arange(len(table["rhat"])), np.cumsum([np.size(x) for x in flatten(diagnosis.rhat)])[:-1])
    return np.concatenate([places[i] for i in declared_order(diagnosis.rhat)])


def page(diagnosis: Findings) -> Page:
    table, order, every = columns(diagnosis), reading_order(diagnosis), names(diagnosis)
    rows = [
        [
            printable(every[i]),
            estimate(table["mean"][i], table["mcse"][i]),
            *precision_cells(table, i),
            *(_percent(table[field][i]) for field in ("nonstationary_variance", "nonstationary_variance_bound")),
            *(number(table[field][i], ".2g") for field in ("p_value", "spread_p_value")),
            status_cell(table, i),
        ]
        for i in order[:_MAX_ROWS]
    ]
    rule = "" if diagnosis.used_classic_rule else f" A p-value under {float(diagnosis.p_value_cutoff):.2g} fails."
    threshold = f" The paper's threshold on R-hat, {float(diagnosis.threshold):.4f}, is not used."
    notes = [
        *left_out(len(order) - len(rows), "to_pandas"),
        ERROR_NOTE,
        _EFFECT_NOTE + rule,
        design(diagnosis) + threshold,
    ]
    return Page(headline(diagnosis), [list(_HEADS), *rows], notes)


def precision_cells(table: dict[str, np.ndarray], i: int) -> list[str]:
    return [number(table[field][i], style) for field, style in (("stddev", ".3g"), ("ess", ".0f"), ("rhat", ".4f"))]


def status_cell(table: dict[str, np.ndarray], i: int) -> str:
    return Status(table["status"][i]).name.lower().replace("_", " ")


def left_out(count: int, method: str) -> list[str]:
    return [f"... and {count:,} more, which `{method}()` lists."] if count else []


def design(diagnosis: Findings) -> str:
    k, m, n = (int(x) for x in (diagnosis.num_superchains, diagnosis.num_subchains, diagnosis.num_draws))
    return f"K={k} superchains, M={m} chain{'s' * (m > 1)} in each, N={n} draw{'s' * (n != 1)} per chain."


def _percent(share: float) -> str:
    value = 100 * float(share)
    return "-" if np.isnan(value) else format(value, ",.0f" if 10 <= abs(value) < 1e6 else ".2g") + "%"
