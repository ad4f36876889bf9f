"""One self-contained HTML page. A command says what is on it; this says how it looks."""

import base64
import contextlib
import io
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9ecef",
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
    | {"÷": r"$\div$", "²": "$^2$", "ε": r"$\varepsilon$"}
)

Metrics = Mapping[str, Any]


class Table(NamedTuple):
    """Text in rows. `best` is the row to stress."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    best: int | None = None


class Chart:
    """Axes to draw on inside `with chart.draw(...) as axes`, kept afterwards as an SVG image."""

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
    """Axes to draw on, saved afterwards as `kind`, such as `png`."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        drawn = Figure(figsize=(10, height), layout="constrained")
        yield drawn.subplots(rows, columns, squeeze=False, **options).ravel()
        drawn.savefig(file, format=kind, metadata={"Date": None} if kind == "svg" else None)


class Report(NamedTuple):
    """The page's `sections` in order, and the tables that are `printed` in the terminal too."""

    title: str
    subtitle: str
    verdict: str
    sections: Sequence[Table | Chart]
    printed: Sequence[Table]


def latex(table: Table) -> str:
    """A `tabular` for the booktabs package, in ASCII wherever the names are."""

    def line(cells: Sequence[str], bold: bool = False) -> str:
        escaped = (cell.translate(_LATEX) for cell in cells)
        return " & ".join(rf"\textbf{{{cell}}}" if bold else cell for cell in escaped) + r" \\"

    rows = (line(row, number == table.best) for number, row in enumerate(table.rows))
    head = (
        rf"\begin{{tabular}}{{l{'r' * (len(table.columns) - 1)}}}",
        r"\toprule",
        line(table.columns),
    )
    return "\n".join(
        [f"% {table.title}", *head, r"\midrule", *rows, r"\bottomrule", "\\end{tabular}\n"]
    )


def render(report: Report, facts: Mapping[str, str]) -> str:
    """The page, with all text escaped."""
    import jinja2

    source = resources.files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(**report._asdict(), facts=facts)


def number(value: float | None, form: str = "{:.3f}") -> str:
    if value is None or np.isnan(value):
        return "–"
    return f"{value:,.0f}" if "e+" in form.format(value) else form.format(value)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def tested(metrics: Metrics) -> str:
    split = metrics["split"]
    return f"tested from {split['test_from'][:10]} until {split['test_until'][:10]}"


def interval(found: Metrics) -> str:
    return f"{number(found['low'])}–{number(found['high'])}"


def budget(privacy: Metrics, prefix: str = "") -> str:
    return f"ε = {privacy[prefix + 'epsilon']:.3f}, δ = {privacy[prefix + 'delta']:.3g}"
