"""A fit as HTML: a fragment for notebooks, and a page that needs no other file. All users' text is escaped."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from . import diagnostic_plots, plots
from .description import description
from .figures import chi2_per_point, worst_first
from .report import parameter_rows, statistics
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DATASET_ROWS = 25
_MOST_LISTED = 50  # files, or start values of one parameter
_MOST_LISTED_IN_NOTEBOOK = 5
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; max-width: 1100px; margin: 24px auto; padding: 0 20px; }
h1 { font-size: 24px; } h2 { font-size: 18px; margin-top: 28px; border-bottom: 1px solid #dde3e9; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 12px 0; }
td, th { padding: 2px 24px 2px 0; text-align: left; overflow-wrap: anywhere; } img { max-width: 100%; }
.good, .bad, .note { padding: 8px 12px; border-left: 4px solid; }
.good { background: #e9f6ec; border-color: #2e8b4a; } .bad { background: #fdeceb; border-color: #c8352b; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 2px 24px; } dd { margin: 0; overflow-wrap: anywhere; }
pre { background: #f4f6f8; padding: 10px 14px; overflow-x: auto; }
.note { background: #fff7e3; border-color: #d99a00; }
"""


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    head = line("th", header) if header else ""
    body = "".join(line("td", row) for row in rows)
    return f"<table>\n{head}{body}</table>\n"


def _what_was_fitted(result: Summary, most: int) -> str:
    items = "".join(f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>\n" for name, text in description(result, most))
    sources = dict.fromkeys(model.source for model in result.recipe.models if model.source)
    return f"<dl>\n{items}</dl>\n" + "".join(f"<pre>{escape(source)}</pre>\n" for source in sources)


def fragment(result: Summary) -> str:
    fitted = _what_was_fitted(result, _MOST_LISTED_IN_NOTEBOOK)
    return f"{_outcome(result)}<details><summary>What was fitted</summary>\n{fitted}</details>\n"


def _outcome(result: Summary) -> str:
    verdict = ("good", result.message) if result.converged else ("bad", f"NOT CONVERGED. {result.message}")
    remarks = [
        verdict,
        *(("bad", f"Warning: {text}") for text in result.warnings),
        *(("note", text) for text in result.notes),
    ]
    paragraphs = "".join(f'<p class="{kind}">{escape(text)}</p>\n' for kind, text in remarks)
    return (
        paragraphs
        + _table((), statistics(result))
        + _table(("parameter", "value", "std. error", ""), parameter_rows(result))
    )


def _image(heading: str, figure: Figure | None) -> str:
    if figure is None:
        return ""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<h2>{heading}</h2>\n<img alt="{heading}" src="data:image/png;base64,{encoded}">\n'


def _datasets(result: Summary) -> str:
    count = len(result.datasets)
    per_point = chi2_per_point(result)
    if count == 1:
        return ""
    rows = [
        (
            str(n),
            result.datasets[n].name or "",
            f"{len(result.datasets[n]):,}",
            f"{result.chi2_per_dataset[n]:.6g}",
            f"{per_point[n]:.4g}",
        )
        for n in worst_first(result)[:_MOST_DATASET_ROWS]
    ]
    heading = "Datasets, the worst fit first" + (f" ({len(rows)} of {count:,})" if len(rows) < count else "")
    return f"<h2>{heading}</h2>\n" + _table(("number", "name", "points", "chi2", "chi2 per point"), rows)


def page(result: Summary, logx: bool | None, logy: bool) -> str:
    return "".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n',
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n',
            f"<title>Fit report</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>Fit report</h1>\n",
            _outcome(result),
            f"<h2>What was fitted</h2>\n{_what_was_fitted(result, _MOST_LISTED)}",
            _image("Data, fit and residuals", plots.fit_figure(result, None, logx, logy)),
            _datasets(result),
            _image("Local and array parameters", diagnostic_plots.series_figure(result)),
            _image("Correlations", diagnostic_plots.correlation_figure(result)),
            _image("Convergence", diagnostic_plots.convergence_figure(result)),
            "</body>\n</html>\n",
        ]
    )
