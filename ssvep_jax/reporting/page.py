"""Puts the tables and figures together on one self-contained page, and writes each as a file as well."""

import base64
import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import jinja2
import pandas as pd

import ssvep_jax
from ssvep_jax import files
from ssvep_jax.errors import InputError
from ssvep_jax.reporting.published import published_table
from ssvep_jax.reporting.runs import SELECTION_COLUMNS, Sweep, read_runs, read_sweeps
from ssvep_jax.reporting.significance import significance_tables
from ssvep_jax.reporting.studies import Setting, Study, group_runs
from ssvep_jax.reporting.summary import all_scores_table, overview, scores_table, subject_table
from ssvep_jax.reporting.tables import Table

_MAX_FEATURED = 16
_MAX_ROWS = 400  # on the page; the files have every row


@dataclasses.dataclass(frozen=True)
class _Image:
    title: str
    caption: str
    png: str  # in base 64


@dataclasses.dataclass(frozen=True)
class _Section:
    title: str
    overview: Sequence[str]
    simulated: bool
    parts: dict[str, list[Table | _Image | str]]  # by heading


class _Exports:
    """Writes tables and figures under `folder`, each to a file of its own; with no folder, nowhere."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._taken: set[Path] = set()

    @property
    def figure_formats(self) -> list[str]:
        return ["png", "pdf"] if self._folder else ["png"]

    def table(self, prefix: str, table: Table) -> None:
        if self._folder:
            self.write("tables", prefix + table.name, "csv", table.as_csv().encode())
            self.write("tables", prefix + table.name, "tex", table.as_latex().encode())

    def write(self, kind: str, name: str, suffix: str, content: bytes) -> None:
        assert self._folder
        stem = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[-100:]
        path, copy = self._folder / kind / f"{stem}.{suffix}", 1
        while path in self._taken:
            copy += 1
            path = path.with_stem(f"{stem}_{copy}")
        self._taken.add(path)
        _write(path, content)


def _write(path: Path, content: bytes) -> None:
    try:
        with files.atomic(path) as partial:
            partial.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}). Put the report in another folder."
        ) from error


def write_report(folders: Iterable[Path | str], output: Path | str, *, page_only: bool = False) -> Path:
    """Writes `output/report.html` for any mix of run and sweep folders, and returns its path.

    Unless `page_only`, each table also goes to `output/tables` as CSV and LaTeX, and each figure to
    `output/figures` as PDF. With several data sets, the files' names start with the data set's.
    """
    folders, output = list(folders), Path(output)
    studies, sweeps = group_runs(read_runs(folders)), read_sweeps(folders)
    exports = _Exports(None if page_only else output)
    sections = [_section(study, exports, f"{study.title} " * (len(studies) > 1)) for study in studies]
    sweep_tables = [table for sweep in sweeps for table in _sweep_tables(sweep)]
    for table in sweep_tables:
        exports.table("", table)

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ssvep_jax.reporting", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("template.html").render(
        sections=sections,
        sweep_tables=sweep_tables,
        num_missing=sum(len(sweep.missing) for sweep in sweeps),
        max_rows=_MAX_ROWS,
        page_only=page_only,
        version=ssvep_jax.__version__,
    )
    _write(output / "report.html", page.encode())
    return output / "report.html"


def _section(study: Study, exports: _Exports, prefix: str) -> _Section:
    # Here, so that printing a table does not load matplotlib.
    from ssvep_jax.reporting import score_plots, style
    from ssvep_jax.reporting.plots.analyses import analysis_plots

    warning = "SIMULATED DATA" if study.description.simulated else ""

    def image(plot: style.Plot) -> _Image:
        rendered = style.render(plot, exports.figure_formats, warning)
        if "pdf" in rendered:
            exports.write("figures", prefix + plot.name, "pdf", rendered["pdf"])
        return _Image(plot.title, plot.caption, base64.b64encode(rendered["png"]).decode())

    def exported(table: Table) -> Table:
        marked = (
            table.data.assign(Data="simulated") if warning else table.data
        )  # files travel without the page
        exports.table(prefix, dataclasses.replace(table, data=marked))
        return dataclasses.replace(table, title=f"{table.title} (simulated data)") if warning else table

    featured, choice = _featured(study)
    several = len(study.settings) > 1
    published = published_table(study)
    exported(all_scores_table(study))
    parts: dict[str, list[Table | _Image | str]] = {
        "Results": [
            *([image(score_plots.comparison_plot(study))] if several else []),
            exported(scores_table(study)),
            *([exported(published)] if published else []),
        ],
        "In detail": [
            *([choice] if choice else []),
            *map(image, score_plots.detail_plots(featured)),
            *([exported(subject_table(featured))] if several else []),
        ],
        "Statistics": [*map(exported, significance_tables(study))],
        "What the network learned": [*map(image, analysis_plots(study, featured))],
    }
    return _Section(study.title, overview(study), bool(warning), {k: v for k, v in parts.items() if v})


def _featured(study: Study) -> tuple[Sequence[Setting], str]:
    """The settings to show subject by subject, and a sentence on the choice if it leaves any out."""
    if len(study.settings) <= max(9, min(len(study.methods), _MAX_FEATURED)):
        return study.settings, ""

    def itr(setting: Setting) -> float:
        return setting.scores["itr"].mean()

    leader = max(study.methods[0], key=itr)
    featured = [
        max(method, key=lambda setting: (study.comparable(leader, setting), itr(setting)))
        for method in study.methods[:_MAX_FEATURED]
    ]
    choice = f"Of {len(study.settings)} settings, this part shows {leader.label}, that method's highest ITR"
    if len(featured) > 1:
        choice += f", and {len(featured) - 1} more, each a method's best at the same setting if it has one"
    return featured, f"{choice}. That choice looks at the scores, so it is for display only."


def _sweep_tables(sweep: Sweep) -> list[Table]:
    tables = []
    if sweep.missing:
        data = pd.DataFrame(sweep.missing.items(), columns=["Point", "Reason"])
        tables.append(Table(f"{sweep.name} missing", f"Points of {sweep.name} with no result", data))
    if sweep.selection:
        data = pd.DataFrame(sweep.selection, columns=SELECTION_COLUMNS)
        data = data.assign(validation_accuracy=100.0 * data["validation_accuracy"])
        data.columns = ["Subject", "Test block (from 0)", "Winner", "Validation accuracy (%)"]
        caption = "Each winner was picked on validation blocks, without the test block."
        tables.append(Table(f"{sweep.name} selection", f"Winners of {sweep.name}", data, caption))
    return tables
