"""Charts, and parts of charts, that the reports of several commands have."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from meterax.common.training.loop import Record
from meterax.experiments.report.page import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def learning_curves(
    histories: Mapping[str, list[list[Record]]], note: str, unit: str = "round"
) -> list[Chart]:
    """Of each method's histories, one for each seed; no chart if there are none."""
    if not histories:
        return []
    chart = Chart("Learning curves", note)
    with chart.draw(columns=2, height=3.8) as (training, validation):
        for number, (label, seeds) in enumerate(histories.items()):
            records = pd.concat(map(pd.DataFrame, seeds))
            mean = records.groupby("step").mean().reindex(columns=["loss", "updates", "validation"])
            style = {
                "color": f"C{number}",
                "linestyle": "-" if number < 10 else "--",
                "marker": ".",
            }
            training.plot(mean.loss / mean.updates, label=label, **style)
            validation.plot(mean.validation, **style)
        training.set(xlabel=unit, ylabel="training loss (scaled, no unit)")
        validation.set(xlabel=unit, ylabel="validation loss (scaled, no unit)")
        for axes in (training, validation):
            axes.locator_params("x", nbins=5)
            crop_diverged(axes)
        training.figure.legend(loc="outside lower center", ncols=4)
    return [chart]


def crop_diverged(axes: "Axes") -> None:
    """A curve a hundred times above the lowest one leaves the chart, or it would flatten all."""
    curves = [np.asarray(line.get_ydata(), float) for line in axes.lines]
    curves = [curve[curve > 0] for curve in curves if (curve > 0).any()]
    limit = 100 * min((curve.max() for curve in curves), default=0)
    if 0 < len(sane := [curve for curve in curves if curve.max() < limit]) < len(curves):
        axes.set_ylim(0.95 * min(map(min, sane)), 1.05 * max(map(max, sane)))


def draw_forecast(axes: "Axes", title: str, x: Any, actual: np.ndarray, *made: np.ndarray) -> None:
    """One panel: the readings, and `made` as kw, q10 and q90."""
    kw, q10, q90 = made
    axes.fill_between(x, q10, q90, color="#c6dbef", linewidth=0, label="q10 to q90")
    axes.plot(x, actual, color="#212529", linewidth=0.9, label="measured")
    axes.plot(x, kw, color="#1f77b4", linewidth=1.6, label="forecast")
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_ylabel("kW")


def shorten_dates(axes: "Axes") -> None:
    from matplotlib.dates import ConciseDateFormatter

    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))


def label_forecasts(panels: Sequence["Axes"], x_label: str) -> None:
    panels[-1].set_xlabel(x_label)
    panels[0].figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3
    )


def tsne(embeddings: np.ndarray) -> np.ndarray:
    """Embeddings [points, features] as [points, 2]."""
    from sklearn.manifold import TSNE

    perplexity = min(30.0, (len(embeddings) - 1) / 3)
    model = TSNE(perplexity=perplexity, max_iter=400, init="random", random_state=0)
    return model.fit_transform(embeddings)


def neighbour_agreement(embeddings: np.ndarray, labels: np.ndarray) -> float:
    """The share of points whose nearest neighbour has their label."""
    distances = np.linalg.norm(embeddings[:, None] - embeddings, axis=-1)
    np.fill_diagonal(distances, np.inf)
    return float(np.mean(labels[distances.argmin(1)] == labels))
