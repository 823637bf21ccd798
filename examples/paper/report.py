"""A study as Markdown tables and density plots."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats


def _markdown(head, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [head, ["---"] * len(head), *rows])


def estimates(study):
    places, methods = 2 - int(np.floor(np.log10(study.sd.min()))) - 1, study.methods.values()
    columns = [(study.mean, study.sd), *((runs.means.mean(axis=0), runs.sds.mean(axis=0)) for runs in methods)]
    rows = [
        [name, *(f"{mean[j]:.{places}f} ({sd[j]:.{places}f})" for mean, sd in columns)]
        for j, name in enumerate(study.names)
    ]
    measures = {
        "worst mean, in sds": lambda runs: f"{np.abs((runs.means - study.mean) / study.sd).max(axis=1).mean():.3f}",
        "worst sd": lambda runs: f"{np.abs(runs.sds / study.sd - 1).max(axis=1).mean():.1%}",
        "iterations": lambda runs: f"{runs.iterations:,.0f}",
        "seconds": lambda runs: f"{runs.seconds:,.2f}",
    }
    rows += [[f"**{name}**", "", *map(measure, methods)] for name, measure in measures.items()]
    return _markdown(["", "exact", *study.methods], rows)


def standard_errors(study):
    """Over replications: of the mean in posterior sds, and of the sd as a proportion."""
    methods = {label: runs for label, runs in study.methods.items() if runs.chain is None}
    errors = np.array([np.std([runs.means, runs.sds], axis=1, ddof=1) / study.sd for runs in methods.values()])
    errors = np.dstack([errors, np.sqrt(np.mean(errors**2, axis=2))])
    rows = [
        [name, *(f"{mean:.4f} ({sd:.2%})" for mean, sd in errors[:, :, j])]
        for j, name in enumerate([*study.names, "**root mean square**"])
    ]
    return _markdown(["", *methods], rows)


def densities(study, path):
    rows = len(study.names) // 4
    figure = Figure(figsize=(11, 0.6 + 2 * rows), layout="constrained")
    for j, axes in enumerate(figure.subplots(rows, 4).flat):
        grid = study.mean[j] + study.sd[j] * np.linspace(-4, 4, 200)
        for label, runs in study.methods.items():
            if runs.chain is not None:
                axes.fill_between(grid, stats.gaussian_kde(runs.chain[:, j])(grid), color="0.85", label=label)
            else:
                style = {"color": "black"} if label == "default" else {"linestyle": "--", "linewidth": 1}
                axes.plot(grid, stats.norm.pdf(grid, runs.means[0, j], runs.sds[0, j]), label=label, **style)
        axes.set(title=study.names[j], yticks=[], ylim=(0, None))
        axes.locator_params(axis="x", nbins=4)
        axes.spines[["left", "top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False)
    figure.savefig(path, dpi=80)
