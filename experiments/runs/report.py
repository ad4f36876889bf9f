"""Makes a run's report: tables of scores and charts, for the terminal, an HTML page and LaTeX."""

import base64
import contextlib
import io
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from meterax.common.training.loop import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9ecef",
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "date.converter": "concise",
    "font.size": 10,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "meterax",
    "text.parse_math": False,
}


_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "–": "--", "±": r"$\pm$", "×": r"$\times$"}
    | {"÷": r"$\div$", "²": "$^2$", "−": "$-$", "ε": r"$\varepsilon$"}
)

Metrics = Mapping[str, Any]


class Column(NamedTuple):
    """Says how a table shows the score of a `key`. The score nearest to an `ideal` is best."""

    key: str
    heading: str
    form: str = "{:.3f}"
    ideal: float | None = None


class Shown(NamedTuple):
    """Holds a score that a table shows with more text after it, such as its deviation."""

    score: float
    more: str


RMSE_RATIO = Column("rmse_ratio", "RMSE ratio", ideal=0)
RMSE = Column("rmse", "RMSE kW", "{:.4g}", 0)
MAE = Column("mae", "MAE kW", "{:.4g}", 0)
MAPE = Column("mape", "MAPE %", "{:.1f}", 0)
COVERAGE = Column("coverage_80", "coverage", ideal=0.8)
SECONDS = Column("seconds", "seconds", "{:,.0f}")


class Table(NamedTuple):
    """Holds text in rows. `best` has the row and the column of each cell to set in bold."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    best: Collection[tuple[int, int]] = ()


class Chart:
    """Gives axes inside `with chart.draw(...) as axes`, and keeps them as an SVG image."""

    def __init__(self, title: str, note: str = "") -> None:
        self.title, self.note, self.image = title, note, ""

    @contextlib.contextmanager
    def draw(
        self, rows: int = 1, columns: int = 1, height: float = 3.4, **options: Any
    ) -> Iterator[Any]:
        with io.BytesIO() as svg:
            with figure(svg, "svg", rows, columns, height, **options) as panels:
                yield panels
            self.image = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


@contextlib.contextmanager
def figure(
    file: Path | io.BytesIO,
    kind: str,
    rows: int,
    columns: int = 1,
    height: float = 3.4,
    **options: Any,
) -> Iterator[Any]:
    """Gives axes to draw on, and saves them afterwards as `kind`, such as `png`."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        drawn = Figure(figsize=(10, height), layout="constrained")
        yield drawn.subplots(rows, columns, squeeze=False, **options).ravel()
        drawn.savefig(file, format=kind, metadata={"Date": None} if kind == "svg" else None)


class Report(NamedTuple):
    """Holds the `tables` for the terminal and the page, and `more` for the page alone.

    `exports` are tables for LaTeX by their files' names. By default table.tex is the first table.
    """

    title: str
    subtitle: str
    verdict: str
    tables: Sequence[Table]
    more: Sequence[Table | Chart]
    exports: Mapping[str, Table] = {}


def ranking(scores: Mapping[str, Any], key: str) -> list[str]:
    """Lists the methods from the lowest score under `key`, with those that lack it last."""
    return sorted(scores, key=lambda name: np.nan_to_num(scores[name][key], nan=np.inf))


def score_table(
    title: str,
    scores: Mapping[str, Any],
    columns: Sequence[Column],
    note: str = "",
    rank_by: str | None = None,
    first: str = "method",
    tied: Collection[str] = (),
) -> Table:
    """Makes a table with a row for each entry of `scores`, which holds its values by key.

    Text is shown as it is, and a missing value as a dash. `first` heads the column of the rows'
    names. Each column's best score is bold, as are those that read the same. With `rank_by`, the
    rows are sorted by that key, and the scores of the `tied` rows under it are bold too.
    """

    def shown(name: str, column: Column) -> tuple[float, str, str]:
        value = scores[name].get(column.key)
        if isinstance(value, str):
            return np.nan, value, ""
        score, more = value if isinstance(value, Shown) else (value, "")
        return np.nan if score is None else score, number(score, column.form), more

    ranked = next((x for x in columns if x.key == rank_by), None)
    names = list(scores)
    if ranked:
        names = ranking({x: {ranked.key: shown(x, ranked)[0]} for x in names}, ranked.key)
    rows, best = [[name] for name in names], set[tuple[int, int]]()
    for at, column in enumerate(columns, 1):
        cells = [shown(name, column) for name in names]
        for row, (_, text, more) in zip(rows, cells, strict=True):
            row.append(text + more)
        known = [cell for cell in cells if np.isfinite(cell[0])]
        if (ideal := column.ideal) is not None and len(known) > 1:
            nearest = min(known, key=lambda cell: abs(cell[0] - ideal))[1]
            best |= {(row, at) for row, cell in enumerate(cells) if cell[1] == nearest}
            best |= {(names.index(name), at) for name in tied if column == ranked}
    if best:
        also = f", or ties with the best under {ranked.heading}" if ranked and tied else ""
        note = f"{note} A bold score is the best of its column{also}.".lstrip()
    return Table(title, [first, *(column.heading for column in columns)], rows, note, best)


def seed_means(metrics: Metrics) -> dict[str, pd.Series]:
    """Averages the numbers that each trained method has recorded for each of its seeds."""
    seeds = {name: pd.DataFrame(x.get("seeds")) for name, x in metrics["methods"].items()}
    return {name: x.mean(numeric_only=True) for name, x in seeds.items() if "seconds" in x}


def traffic_table(metrics: Metrics) -> list[Table]:
    """Counts the messages and bytes of the methods that ran on the federated engine."""
    sent = {name: means for name, means in seed_means(metrics).items() if "bytes" in means}
    for means in sent.values():
        means[["bytes_down", "bytes_up"]] /= 1e6
    columns = [
        Column("updates", "client updates", "{:,.0f}"),
        Column("dropped", "not finite", "{:,.0f}"),
        Column("lost", "lost", "{:,.0f}"),
        Column("messages", "messages", "{:,.0f}"),
        Column("bytes_down", "MB down", "{:,.1f}"),
        Column("bytes_up", "MB up", "{:,.1f}"),
        SECONDS,
    ]
    note = (
        "Means over seeds. Messages are those of training and clustering, in both directions; "
        "validation is not counted. A private method's counts are expected ones. "
        "Seconds include compilation, and start again at a --resume."
    )
    return [score_table("Cost of training", sent, columns, note)] if sent else []


def latex(table: Table) -> str:
    """Writes a `tabular` for the booktabs package, in ASCII wherever the names are.

    The title and the note stand above it as comments, ready to be used as a caption.
    """

    def line(cells: Sequence[str], row: int = -1) -> str:
        texts = [cell.translate(_LATEX) for cell in cells]
        texts = [rf"\textbf{{{x}}}" if (row, at) in table.best else x for at, x in enumerate(texts)]
        return " & ".join(texts) + r" \\"

    begin = rf"\begin{{tabular}}{{l{'r' * (len(table.columns) - 1)}}}"
    caption = textwrap.wrap(f"{table.title}. {table.note}".translate(_LATEX), 98)
    head = [*(f"% {x}" for x in caption), begin, r"\toprule", line(table.columns), r"\midrule"]
    rows = [line(cells, row) for row, cells in enumerate(table.rows)]
    return "\n".join([*head, *rows, r"\bottomrule", r"\end{tabular}", ""])


def print_table(table: Table) -> None:
    shown = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1))
    for number, name in enumerate(table.columns):
        shown.add_column(Text(name), justify="right" if number else "left", no_wrap=True)
    for row, cells in enumerate(table.rows):
        shown.add_row(*(Text(x, "bold" * ((row, at) in table.best)) for at, x in enumerate(cells)))
    print(f"\n{table.title}")
    Console(width=1000).print(shown)


def render(report: Report, facts: Mapping[str, str]) -> str:
    """Makes the page, with all text escaped."""
    import jinja2

    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(**report._asdict(), sections=[*report.tables, *report.more], facts=facts)


def number(value: float | None, form: str = "{:.3f}") -> str:
    if value is None or np.isnan(value):
        return "–"
    return f"{value:,.0f}" if "e+" in form.format(value) else form.format(value)


def tested(metrics: Metrics) -> str:
    split = metrics["split"]
    return f"tested from {split['test_from'][:10]} until {split['test_until'][:10]}"


def interval(found: Metrics) -> str:
    return f"{number(found['low'])}–{number(found['high'])}"


def budget(privacy: Metrics, prefix: str = "") -> str:
    return f"ε = {privacy[prefix + 'epsilon']:.3f}, δ = {privacy[prefix + 'delta']:.3g}"


def learning_curves(
    histories: Mapping[str, list[list[Record]]], note: str, unit: str = "round"
) -> list[Chart]:
    """Draws each method's losses as means over its seeds' histories, if there are any."""
    if not histories:
        return []
    chart = Chart("Learning curves", note)
    with chart.draw(columns=2, height=3.8) as (training, validation):
        for number, (label, seeds) in enumerate(histories.items()):
            records = pd.concat(map(pd.DataFrame, seeds))
            mean = records.groupby("step").mean().reindex(columns=["loss", "updates", "validation"])
            style = {"color": f"C{number}", "linestyle": "-" if number < 10 else "--"}
            training.plot(mean.loss / mean.updates, marker=".", label=label, **style)
            validation.plot(mean.validation, marker=".", **style)
        training.set(xlabel=unit, ylabel="training loss (scaled, no unit)")
        validation.set(xlabel=unit, ylabel="validation loss (scaled, no unit)")
        for axes in (training, validation):
            axes.locator_params("x", nbins=5)
            crop_diverged(axes)
        training.figure.legend(loc="outside lower center", ncols=4)
    return [chart]


def crop_diverged(axes: "Axes") -> None:
    """Crops any curve a hundred times above the lowest one, which would flatten the others."""
    curves = [np.asarray(line.get_ydata(), float) for line in axes.lines]
    curves = [curve[curve > 0] for curve in curves if (curve > 0).any()]
    limit = 100 * min((curve.max() for curve in curves), default=0)
    if 0 < len(sane := [curve for curve in curves if curve.max() < limit]) < len(curves):
        axes.set_ylim(0.95 * min(map(min, sane)), 1.05 * max(map(max, sane)))


def shortened(name: str, longest: int = 28) -> str:
    """Cuts a long name in the middle, since names often differ only at their ends."""
    return name if len(name) <= longest else f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"


def draw_forecast(axes: "Axes", title: str, x: Any, actual: np.ndarray, *made: np.ndarray) -> None:
    """Draws the readings, and `made` as kw, q10 and q90."""
    kw, q10, q90 = made
    axes.fill_between(x, q10, q90, color="#c6dbef", linewidth=0, label="q10 to q90")
    axes.plot(x, actual, color="#212529", linewidth=0.9, label="measured")
    axes.plot(x, kw, color="#1f77b4", linewidth=1.6, label="forecast")
    exports = (np.stack([actual, kw]) < 0).any()
    axes.set(title=title, ylabel="kW" + "\n(negative is export)" * int(exports))


def label_panels(panels: Sequence["Axes"], x_label: str = "local time") -> None:
    """Labels the last of some stacked panels, and gives them the legend of the first."""
    panels[-1].set_xlabel(x_label)
    legend = panels[0].get_legend_handles_labels()
    panels[0].figure.legend(*legend, loc="outside upper right", ncols=4)


def tsne(embeddings: np.ndarray) -> np.ndarray:
    """Projects embeddings [points, features] to [points, 2]."""
    from sklearn.manifold import TSNE

    perplexity = min(30.0, (len(embeddings) - 1) / 3)
    model = TSNE(perplexity=perplexity, max_iter=400, init="random", random_state=0)
    return model.fit_transform(embeddings)


def neighbour_agreement(embeddings: np.ndarray, labels: np.ndarray) -> float:
    """Returns the share of points whose nearest neighbour has their label."""
    distances = np.linalg.norm(embeddings[:, None] - embeddings, axis=-1)
    np.fill_diagonal(distances, np.inf)
    return float(np.mean(labels[distances.argmin(1)] == labels))
