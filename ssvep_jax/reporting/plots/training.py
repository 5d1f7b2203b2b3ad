"""Training curves: each stage's loss, and beside it the accuracy where the run recorded that."""

import functools
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ssvep_jax.reporting.plots import style
from ssvep_jax.reporting.plots.style import Plot
from ssvep_jax.reporting.studies import Setting

_MAX_STAGES = 12


def training_plots(settings: Sequence[Setting]) -> list[Plot]:
    stages = {}
    for setting in settings:
        curves = pd.concat([record.curves for record in setting.records])
        for stage, rows in curves.groupby("stage", sort=False):
            stages[f"{style.shorten(setting.label)}: {stage} stage"] = rows
    if not stages:
        return []
    caption = (
        "The median over the models that were still training, with a band from the lowest to the highest."
    )
    if len(stages) > _MAX_STAGES:
        caption += f" The first {_MAX_STAGES} of {len(stages)} stages are drawn."
    panels = [
        (title, curves, measure)
        for title, curves in list(stages.items())[:_MAX_STAGES]
        for measure in ("loss", "accuracy")
        if measure == "loss" or (measure in curves and curves[measure].notna().any())
    ]
    return [Plot("training", "Training curves", caption, functools.partial(_draw_training, panels))]


def _draw_training(shown: Sequence[tuple[str, pd.DataFrame, str]]) -> Figure:
    figure, panels = style.panels(len(shown), 2, 2.4, style.WIDTH if len(shown) > 1 else 5.8)
    for axes, (title, curves, measure) in zip(panels, shown, strict=True):
        _draw_measure(axes, curves, measure)
        axes.set(title=textwrap.fill(title, 55), xlabel="Epoch")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid()
    return figure


def _draw_measure(axes: Axes, curves: pd.DataFrame, measure: str) -> None:
    is_loss = measure == "loss"
    for i, (column, name) in enumerate({measure: "Training", f"validation_{measure}": "Validation"}.items()):
        if column not in curves:
            continue
        values = curves[column].astype(float) * (1 if is_loss else 100)
        spread = values.groupby(curves["epoch"]).agg(["min", "median", "max"]).dropna()
        if len(spread):
            look: dict[str, Any] = style.cue(i) | {"markevery": max(1, len(spread) // 8), "markersize": 4}
            axes.plot(spread.index, spread["median"], label=name, **look)
            axes.fill_between(
                spread.index, spread["min"], spread["max"], color=look["color"], alpha=0.2, lw=0
            )
    axes.set(ylabel="Loss" if is_loss else "Accuracy (%)", ylim=(0, None if is_loss else 103))
    if axes.lines:
        axes.legend(loc="upper right" if is_loss else "best")
