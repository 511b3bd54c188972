"""Draws the paper's figures, and tabulates the numbers behind its claims.

`runs[target][design]` holds the stacked seeds of `experiments.warmup`; a design is K, or "naive".
"""

import numpy as np
from experiments import RELIABILITY, SUPERCHAIN_COUNTS
from matplotlib import colormaps
from matplotlib.figure import Figure

import tfp_nested_rhat as nr

BLUE, ORANGE, GREEN, PINK, SKY, GOLD = COLORS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00"
K_COLORS = dict(zip(SUPERCHAIN_COUNTS, colormaps["viridis"](np.linspace(0, 0.92, 6)), strict=True))
GUIDE = {"color": "0.25", "linestyle": "--", "linewidth": 1}
# The 5%, 50% and 95% points of chi-squared with one degree of freedom.
CHI_SQUARED = 0.00393, 0.455, 3.84
MIN_PASSED = 20


def panels(count, xlabel=None, ylabel=None, **settings):
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(3.6 * columns, 9 if count > 1 else 5), 0.6 + 2.9 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1, **settings) for i in range(count)]
    if xlabel:
        figure.supxlabel(xlabel, fontsize="medium")
        figure.supylabel(ylabel, fontsize="medium")
    return figure, axes


def title(name, designs):
    run = designs[16]
    return f"{name.replace('_', ' ').title()}, {run['num_chains']:,} chains"


def motivation(by_warmup):
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    rows = figure.subplots(2, 2, sharex=True, subplot_kw={"xscale": "log", "yscale": "log"})
    for (left, right), (num_steps, data) in zip(rows, by_warmup.items(), strict=True):
        draws = np.arange(1, data["few"].shape[-1] + 1)
        for key, label, color in [("few", "4 chains", ORANGE), ("many", "512 chains", BLUE)]:
            left.plot(draws, data[key][:, 0].mean(0), color=color, label=label)
            right.plot(draws, np.median(data[key][:, 1], 0) - 1, color=color, label=f"classic, {label}")
        right.plot(draws, np.median(data["many"][:, 2], 0) - 1, color=GREEN, label="nested, 4 × 128 chains")
        for ax, ylabel in [(left, "Squared error / variance"), (right, "R-hat − 1")]:
            ax.axhline(0.01, **GUIDE)
            ax.set(ylabel=ylabel, title=f"After {num_steps} warmup steps")
    for ax in rows[-1]:
        ax.set_xlabel("Draws per chain")
        ax.legend(fontsize="small")
    return figure


def superchain_variance(data):
    figure, axes = panels(2, "Steps", "Variance of the estimate", xscale="log", yscale="log")
    for ax, (name, run) in zip(axes, data.items(), strict=True):
        labels = ("one chain", "constrained superchain", "naive superchain")
        for y, label, color, style in zip(run["variances"].T, labels, COLORS, (":", "-", "--"), strict=False):
            ax.plot(run["steps"], y, style, color=color, label=label, linewidth=2)
        ax.set_title(name)
    axes[1].legend()
    return figure


def ratio_variance(data):
    figure, (left, right) = panels(2, yscale="log")
    for k, warming, stationary in zip(SUPERCHAIN_COUNTS, data["warming"], data["stationary"], strict=True):
        left.plot(data["steps"], warming, color=K_COLORS[k], label=f"K={k}")
        right.plot(np.arange(1, 11), stationary, color=K_COLORS[k])
    left.set(xlabel="Warmup steps, with N=1", ylabel="Variance of B / W")
    right.set(xlabel="N, for stationary chains")
    left.legend(ncols=2)
    return figure


def mean_squared_error(runs, every_k):
    figure, axes = panels(len(runs), "Warmup steps", "Mean squared error / variance", xscale="log", yscale="log")
    for ax, (name, designs) in zip(axes, runs.items(), strict=True):
        for design, run in designs.items():
            if not every_k and design not in (16, "naive"):
                continue
            error = run["squared_error"].mean(axis=2) / run["num_chains"]
            color = ORANGE if design == "naive" else K_COLORS[design] if every_k else BLUE
            ax.plot(run["steps"][0], error.mean(0), color=color, label=design if design == "naive" else f"K={design}")
            if not every_k:
                ax.fill_between(run["steps"][0], error.min(0), error.max(0), color=color, alpha=0.15, linewidth=0)
        ax.axhline(1 / designs[16]["num_chains"], **GUIDE)
        ax.set_title(title(name, designs))
    axes[0].legend(ncols=2, fontsize="small")
    return figure


def scatter(runs, design):
    figure, axes = panels(len(runs), "Nested R-hat − 1", "E²", xscale="log", yscale="log")
    for ax, (name, designs) in zip(axes, runs.items(), strict=True):
        run = designs[design]
        ax.plot(run["rhat"].ravel() - 1, run["squared_error"].ravel(), ".", color=BLUE, markersize=2, alpha=0.4)
        ax.axvline(run["threshold"][0] - 1, color=ORANGE)
        for level in CHI_SQUARED:
            ax.axhline(level, **GUIDE)
        ax.set(title=title(name, designs), ylim=(1e-4, None))
        ax.tick_params(which="minor", labelbottom=False)
    return figure


def plot_share_above(ax, run, **style):
    """The share of large errors among estimates with R-hat under x, where x is relative to the threshold."""
    ratio = ((run["rhat"] - 1) / (run["threshold"][0] - 1)).ravel()
    order = np.argsort(ratio)
    share = np.cumsum(run["squared_error"].ravel()[order] > CHI_SQUARED[2]) / np.arange(1, ratio.size + 1)
    ax.plot(ratio[order][MIN_PASSED:], share[MIN_PASSED:], **style)
    ax.set(xscale="log", xlim=(0.3, 1000), ylim=(0, 1.02))


def mark_nominal_share(ax):
    ax.axhline(0.05, **GUIDE)
    ax.axvline(1, **GUIDE)


def passed_errors(run):
    return run["squared_error"][run["rhat"] <= run["threshold"][0]]


def shares(runs):
    figure, (left, right) = panels(2)
    for (name, designs), color in zip(runs.items(), COLORS, strict=False):
        plot_share_above(left, designs[16], color=color, label=name.replace("_", " "))
        if (errors := passed_errors(designs[16])).size >= MIN_PASSED:
            right.ecdf(errors, color=color)
    right.ecdf(np.random.default_rng(0).chisquare(1, 20_000), label="stationary chains", **GUIDE)
    mark_nominal_share(left)
    left.set(xlabel="Cut on (R-hat − 1) / (threshold − 1)", ylabel="Share of E² above 3.84")
    right.set(xlabel="E², for R-hat under the threshold", ylabel="Cumulative share", xscale="log", xlim=(1e-3, 100))
    left.legend(fontsize="small")
    right.legend()
    return figure


def shares_by_k(runs):
    figure, axes = panels(len(runs), "Cut on (R-hat − 1) / (threshold − 1)", "Share of E² above 3.84")
    for ax, (name, designs) in zip(axes, runs.items(), strict=True):
        for k in (k for k in SUPERCHAIN_COUNTS if k in designs):
            plot_share_above(ax, designs[k], color=K_COLORS[k], label=f"K={k}")
        mark_nominal_share(ax)
        ax.set_title(title(name, designs))
    axes[0].legend(ncols=2, fontsize="small")
    return figure


def reliability(data):
    figure, axes = panels(2, "Mean of the starts", "Variance of the starts", yscale="log")
    for ax, (name, run) in zip(axes, data.items(), strict=True):
        x, y = np.meshgrid(run["locs"], run["variances"], indexing="ij")
        for chosen, marker, color, label in [
            (run["reliable"], "o", BLUE, "reliable"),
            (~run["reliable"], "x", ORANGE, "passed with a large bias"),
        ]:
            ax.plot(x[chosen], y[chosen], marker, color=color, label=label)
        locs = np.linspace(0.3, 4.2)
        ax.plot(locs, nr.theory.min_start_variance(locs, **RELIABILITY), label="Corollary 3.9", **GUIDE)
        ax.set_title(name)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def delta_bound():
    figure, (ax,) = panels(1, "δ′", "Upper bound on δ", yscale="log")
    allowed = np.linspace(0.01, 0.95, 200)
    for bias, color in zip(range(1, 6), K_COLORS.values(), strict=False):
        ax.plot(allowed, nr.theory.classic_max_delta(bias, allowed), color=color, label=f"start bias {bias}")
    ax.plot(allowed, allowed, label="δ = δ′", **GUIDE)
    ax.legend(fontsize="small")
    return figure


def summary(by_warmup, runs):
    """Markdown: the headline of Figure 1, and the share of large errors among quantities that pass."""

    def first_draw(values):
        return int(np.argmax(values <= 0.01)) + 1 if np.any(values <= 0.01) else f"over {len(values)}"

    lines = [
        f"After {num_steps} warmup steps, draws per chain to reach the target error: "
        f"{first_draw(data['many'][:, 0].mean(0))} with 512 chains, {first_draw(data['few'][:, 0].mean(0))} with 4; "
        f"to reach 1.01 with 512 chains: {first_draw(np.median(data['many'][:, 1], 0) - 1)} for classic R-hat, "
        f"{first_draw(np.median(data['many'][:, 2], 0) - 1)} for nested."
        for num_steps, data in by_warmup.items()
    ]
    lines += [
        "",
        "| Target | Chains | Steps | " + " | ".join(f"K={k}" for k in SUPERCHAIN_COUNTS) + " | Naive | Verdict, K=16 |",
        "|---" * (len(SUPERCHAIN_COUNTS) + 5) + "|",
    ]

    def cell(errors, run):
        share = f"{np.mean(errors > CHI_SQUARED[2]):.3f}" if errors.size else "none pass"
        return f"{share} ({len(run['rhat'])})"

    for name, designs in runs.items():
        cells = [
            cell(passed_errors(designs[d]), designs[d]) if d in designs else "" for d in (*SUPERCHAIN_COUNTS, "naive")
        ]
        run = designs[16]
        cells.append(cell(run["squared_error"][run["converged"]], run))
        lines.append(f"| {name} | {run['num_chains']:,} | {run['steps'].max():,} | " + " | ".join(cells) + " |")
    return "\n".join(lines) + "\n"
