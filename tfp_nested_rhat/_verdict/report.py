"""A diagnosis in words and as a table."""

import html
from collections.abc import Sequence

import numpy as np

from tfp_nested_rhat._backends import backend_of
from tfp_nested_rhat._base.nests import flatten, quantity_names
from tfp_nested_rhat._verdict.findings import Findings
from tfp_nested_rhat._verdict.status import CLASSIC_MIN_DRAWS, CLASSIC_THRESHOLD, Status

# Each per-quantity number, with its heading and format.
_COLUMNS = {
    "mean": ("mean", ".4g"),
    "stddev": ("sd", ".3g"),
    "mcse": ("mcse", ".2g"),
    "ess": ("ess", ".0f"),
    "rhat": ("R-hat", ".4f"),
    "nonstationary_variance": ("nonstat", ".2g"),
    "nonstationary_variance_bound": ("at most", ".2g"),
    "p_value": ("p", ".2g"),
    "spread_p_value": ("p spread", ".2g"),
}
QUANTITY_FIELDS = ("status", *_COLUMNS)
_MAX_ROWS = 12
_MAX_NAMES = 3

_FAILURES = {
    Status.UNCONFIRMED: "the run stopped before its checks had held with a margin. Warm up for longer.",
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
    severity = np.where(table["status"] == Status.CONSTANT, -1, table["status"])
    return np.lexsort([-table["rhat"], np.fmin(table["p_value"], table["spread_p_value"]), -severity])


def headline(diagnosis: Findings) -> str:
    """What was found, and what to do next."""
    table, reason = columns(diagnosis), Status(int(diagnosis.reason))
    order = worst_first(table)
    if reason is not Status.OK:
        culprits = order[table["status"][order] == reason]
        names = listed(_names(diagnosis, culprits))
        text = "Not converged: " + _FAILURES[reason].format(names, in_names=names and f" in {names}")
    elif diagnosis.used_classic_rule:
        text = "Converged: the chains agree in location and spread."
    else:
        bound = np.nanmax(table["nonstationary_variance_bound"])
        text = (
            "Converged: the superchains agree in location and spread. Their nonstationary variance is at most "
            f"{bound:.2g} of a chain's variance."
        )
    if len(isolated := order[table["status"][order] == Status.ISOLATED]):
        text += (
            f" Warning: some chains never overlap the others in {listed(_names(diagnosis, isolated))}. They may be "
            "stuck in a separate mode, or only slow: look at `plots.superchains` before you trust the estimates."
        )
    if diagnosis.used_classic_rule and reason is not Status.NOT_FINITE:
        text += f" With so few subchains the classic rule applies: R-hat over all chains below {CLASSIC_THRESHOLD}."
    if num_constant := np.sum(table["status"] == Status.CONSTANT):
        text += f" Constant, and so not tested: {num_constant:,} of {len(order):,} quantities."
    return text


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_NAMES:,} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(map(printable, names[:_MAX_NAMES])) + more


def printable(name: str) -> str:
    """A name that cannot break a line or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def _names(diagnosis: Findings, indices: np.ndarray) -> list[str]:
    names = quantity_names(diagnosis.rhat)
    return [printable(names[i]) for i in indices]


def _rows(diagnosis: Findings) -> list[list[str]]:
    table = columns(diagnosis)
    shown = worst_first(table)[:_MAX_ROWS]
    rows = [["", *(heading for heading, _ in _COLUMNS.values()), "status"]]
    for name, i in zip(_names(diagnosis, shown), shown, strict=True):
        cells = [_cell(table[field][i], style) for field, (_, style) in _COLUMNS.items()]
        cells[0] = _cell(table["mean"][i], f".{_digits(table['mean'][i], table['mcse'][i])}g")
        rows.append([name, *cells, Status(table["status"][i]).name.lower().replace("_", " ")])
    return rows


def _digits(mean: float, mcse: float) -> int:
    """Enough significant digits to reach those of the standard error."""
    if not (0 < mcse < abs(mean) < np.inf):
        return 2 if mcse > 0 else 6
    return int(min(np.floor(np.log10(abs(mean))) - np.floor(np.log10(mcse)) + 2, 15))


def _cell(value: float, style: str) -> str:
    return "-" if np.isnan(value) else format(value, ".3g" if style[-1] == "f" and value >= 1e9 else style)


def _footer(diagnosis: Findings) -> list[str]:
    lines = []
    hidden = sum(np.size(part) for part in flatten(diagnosis.rhat)) - _MAX_ROWS
    if hidden > 0:
        lines.append(f"... and {hidden:,} more, none worse.")
    rule = "" if diagnosis.used_classic_rule else f"A p-value under {float(diagnosis.p_value_cutoff):.2g} fails. "
    lines.append(
        f"K={int(diagnosis.num_superchains)}, M={int(diagnosis.num_subchains)}, N={int(diagnosis.num_draws)}. "
        f"{rule}The paper's threshold on R-hat is {float(diagnosis.threshold):.4f}."
    )
    return lines


def as_text(diagnosis: Findings) -> str:
    rows = _rows(diagnosis)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]]) for row in rows]
    return "\n".join([headline(diagnosis), *lines, *_footer(diagnosis)])


def as_html(diagnosis: Findings) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    header, *body = _rows(diagnosis)
    # The classes keep a notebook from typesetting names that hold dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(headline(diagnosis))}</b></p>'
        f"<table><thead>{row(header, 'th')}</thead><tbody>{''.join(row(r, 'td') for r in body)}</tbody></table>"
        f"<p>{html.escape(' '.join(_footer(diagnosis)))}</p></div>"
    )
