"""SVG plots of the results."""

import itertools
import math
import statistics
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure as Plot

from .report import Result, Samples

OURS, PEER, BASELINE = "#0b6e99", "#d9822b", "#a7adb3"
# Text stays text, and the same figures give the same file.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "safius", "font.size": 9,
         "axes.spines.top": False, "axes.spines.right": False}
SERIES_POINTS = 400


def save(plot: Plot, path: Path) -> None:
    plot.savefig(path, metadata={"Date": None, "Creator": None})


def draw_comparisons(results: list[Result], path: Path) -> None:
    """A panel for each figure, with each system's median and the range of its trials."""
    panels = [list(same) for _, same in itertools.groupby(results, lambda r: (r.row, r.figure))]
    lines = math.ceil(len(panels) / 2)
    plot = Plot(figsize=(9, lines * (0.7 + 0.2 * max(map(len, panels)))), layout="constrained")
    for number, panel in enumerate(panels):
        axes = plot.add_subplot(lines, 2, number + 1)
        for one in panel:
            colour = OURS if one.system == "safius" else PEER if one.is_peer else BASELINE
            axes.barh(one.system, one.median, color=colour,
                      xerr=[[one.median - min(one.values)], [max(one.values) - one.median]])
            axes.annotate(f" {one.median:,.0f}", (max(one.values), one.system), va="center")
        axes.set_title(f"{panel[0].row}: {panel[0].figure} ({panel[0].unit})", loc="left", size=9)
        axes.invert_yaxis()
        axes.margins(x=0.15)
        axes.set_xticks([])
        axes.spines["bottom"].set_visible(False)
    save(plot, path)


def draw_series(samples: Samples, path: Path) -> None:
    """The first trial of each. A band spans all measurements, so that no stall is left out."""
    plot = Plot(figsize=(9, 3), layout="constrained")
    panels = plot.subplots(1, len(samples), sharey=True, squeeze=False)[0]
    for axes, ((_, name, _), figures) in zip(panels, samples.items()):
        series = figures[0].series
        step = math.ceil(len(series) / SERIES_POINTS)
        starts = range(0, len(series), step)
        runs = [series[start:start + step] for start in starts]
        axes.fill_between(starts, [min(run) for run in runs], [max(run) for run in runs],
                          color=BASELINE, linewidth=0, step="post", label=f"range of {step}")
        axes.plot(starts, [statistics.median(run) for run in runs], color=OURS, linewidth=1,
                  label=f"median of {step}")
        axes.set(title=f"{name} {figures[0].value:,.0f} {figures[0].unit}", yscale="log",
                 xlabel="store")
    panels[0].set_ylabel(next(iter(samples.values()))[0].unit)
    panels[0].legend(frameon=False, loc="upper left")
    save(plot, path)


def draw(samples: Samples, results: list[Result], directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(STYLE):
        compared = [result for result in results if result.target is not None]
        for name, is_volume in (("files", False), ("volumes", True)):
            if chosen := [one for one in compared if one.row.startswith("volume") == is_volume]:
                draw_comparisons(chosen, directory / f"{name}.svg")
        if with_series := {key: figures for key, figures in samples.items() if figures[0].series}:
            draw_series(with_series, directory / "store-latency.svg")
