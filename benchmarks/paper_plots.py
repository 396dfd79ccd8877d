"""The plots of `benchmarks.paper`: means, in bands of 95% confidence."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, PercentFormatter, StrMethodFormatter

_STYLES = {
    "ca": ("CA", "#D55E00"),
    "pa": ("PA", "#0072B2"),
    "emcf": ("E-MCF", "#777777"),
    "refine": ("refine", "#009E73"),
}
_METRICS = {
    "cost": "Cost",
    "max_delay_ms": "Maximum delay, ms",
    "mean_delay_ms": "Mean delay, ms",
    "time_ms": "Planning time, ms",
}
_EXPERIMENTS = {
    "nodes": "Network size and delay bound (sections 5.1 and 5.4): 3 servers, 45 receivers",
    "receivers": "Group size (section 5.2): 200 nodes, 3 servers",
    "servers": "Number of servers (section 5.3): 200 nodes, 120 members",
}


def draw_experiment(summary, varied, path):
    """A row for each edge probability and a column for each metric."""
    probabilities = sorted({row["probability"] for row in summary})
    figure = Figure(figsize=(14, 1 + 2.8 * len(probabilities)), layout="constrained")
    grid = figure.subplots(len(probabilities), len(_METRICS), squeeze=False)
    for probability, panels in zip(probabilities, grid, strict=True):
        for (metric, title), axes in zip(_METRICS.items(), panels, strict=True):
            for algorithm, (name, colour) in _STYLES.items():
                rows = _where(summary, probability=probability, metric=metric, algorithm=algorithm)
                if algorithm == "emcf":
                    _curve(axes, _where(rows, slack_ms=20), varied, f"{name}, no bound", colour)
                else:
                    _curve(axes, _where(rows, slack_ms=20), varied, f"{name}, Ω + 20", colour)
                    _curve(axes, _where(rows, slack_ms=5), varied, f"{name}, Ω + 5", colour, "--")
            axes.set(title=f"{title} (p = {probability:g})", xlabel=varied.capitalize())
            if metric == "time_ms":
                axes.set(yscale="log")
                axes.yaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter=StrMethodFormatter("{x:g}"))
                axes.minorticks_off()
            else:
                axes.set_ylim(bottom=0)
    figure.suptitle(_EXPERIMENTS[varied])
    figure.legend(*grid[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    figure.savefig(path, dpi=100)


def draw_savings(saved, papers_saving, path):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, len(papers_saving), sharey=True)
    for (slack_ms, reported), axes in zip(papers_saving.items(), panels, strict=True):
        for algorithm in "pa", "refine", "emcf":
            name, colour = _STYLES[algorithm]
            label = f"{name}, which ignores the bound" if algorithm == "emcf" else name
            _curve(axes, _where(saved, slack_ms=slack_ms, algorithm=algorithm), "probability", label, colour)
        axes.axhline(reported, color=_STYLES["pa"][1], linestyle=":", label="PA as the paper reports it")
        axes.set(title=f"Bound Ω + {slack_ms}", xlabel="Edge probability")
        axes.yaxis.set_major_formatter(PercentFormatter(decimals=0))
    panels[0].set(ylabel="Cheaper than CA by", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def _where(rows, **wanted):
    return [row for row in rows if wanted.items() <= row.items()]


def _curve(axes, rows, varied, label, colour, dashes="-"):
    x, mean, low, high = ([row[key] for row in rows] for key in (varied, "mean", "low", "high"))
    axes.plot(x, mean, dashes, color=colour, label=label, marker="o", markersize=3)
    axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set_xticks(x)
    axes.spines[["top", "right"]].set_visible(False)
