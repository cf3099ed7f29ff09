"""Plots that reproduce the paper's figures."""

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.paper.convergence import TARGET_ERROR, find_target_point

_BOLD_STYLE = {"linewidth": 2.5, "zorder": 3}


def plot_convergence(curves, title, path):
    """Plot error against time. The default solver is bold, and the baselines (uppercase labels) are dashed."""
    figure = Figure((9, 5), layout="constrained")
    axes = figure.subplots()
    colors = colormaps["tab10"].colors + colormaps["Dark2"].colors[::-1]
    for (label, points), color in zip(curves.items(), colors, strict=False):
        style = _BOLD_STYLE if label.startswith("auto") else {"linestyle": "--" if label[0].isupper() else "-"}
        _draw_curve(axes, points, label=label, color=color, **style)
    _format_axes(axes, title)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def plot_step_size_sweep(curves, title, path):
    """Plot error against time for each method and step size, and the iteration count against the step size."""
    figure = Figure((14, 4.5), layout="constrained")
    *panels, summary = figure.subplots(1, len(curves) + 1)
    for index, (axes, (name, runs)) in enumerate(zip(panels, curves.items(), strict=True)):
        for step, points in runs.items():
            _draw_curve(
                axes, points, label=format_step_label(step), **({} if step else {**_BOLD_STYLE, "color": "black"})
            )
        _format_axes(axes, f"{name} on {title}")
        axes.legend(loc="lower left", frameon=False)
        iteration_counts = {
            step: point.iteration for step, points in runs.items() if (point := find_target_point(points))
        }
        if auto_iterations := iteration_counts.pop(None, None):
            summary.axhline(auto_iterations, color=f"C{index}", linestyle="--", label=f"{name}, automatic step")
        summary.plot(iteration_counts.keys(), iteration_counts.values(), "o-", color=f"C{index}", label=name)
    summary.set(xscale="log", xlabel="step (1/μ for tfocs, τ for pdhg)", ylabel="iterations", ylim=(0, None))
    summary.set_title(f"To error {TARGET_ERROR:g}, where reached in time")
    _set_plain_ticks(summary.xaxis, (1,))
    summary.legend(frameon=False)
    figure.savefig(path, dpi=100)


def format_step_label(step):
    return f"step {step:,.0f}" if step else "automatic step"


def _draw_curve(axes, points, **style):
    axes.loglog([point.seconds for point in points], [point.error for point in points], **style)


def _format_axes(axes, title):
    axes.axhline(TARGET_ERROR, color="gray", linewidth=0.8, linestyle=":")
    axes.set(title=title, xlabel="seconds", ylabel="relative error", ylim=(1e-4, 10))
    _set_plain_ticks(axes.xaxis, (1, 2, 5))


def _set_plain_ticks(axis, multiples):
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
