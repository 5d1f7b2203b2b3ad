"""The tables of scores, for the terminal and for the page."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ssvep_jax.data.preprocessing import looks_ahead
from ssvep_jax.evaluation.record import Record
from ssvep_jax.reporting.published import FULL_SIZES, published_table
from ssvep_jax.reporting.studies import Setting, Study, describe, field_title, group_runs, num_blocks
from ssvep_jax.reporting.tables import SE, Table, count, printable

SCORE_TITLES = {"accuracy": "Accuracy (%)", "itr": "ITR (bits/min)", "f1": "F1", "mean_time": "Mean time (s)"}
_GLOBAL_TITLES = {"accuracy": "Global accuracy (%)", "itr": "Global ITR (bits/min)"}
_FORMATS = {"F1": ".3f", "Mean time (s)": ".3f"}


def summary_table(records: Iterable[Record]) -> str:
    """Accuracy, ITR and F1 as text for a terminal, with a table for each data set.

    One setting gives a row per subject and their mean; several give a row each. Seeds are averaged.
    """
    parts = []
    for study in group_runs(records):
        table = scores_table(study)
        heading = "\n".join(textwrap.fill(printable(line), 100) for line in [study.title, *overview(study)])
        parts += [heading, table.as_text(), textwrap.fill(table.caption, 100)]
        if published := published_table(study):
            parts += [published.as_text(), textwrap.fill(published.caption, 100)]
    return "\n\n".join(parts)


def overview(study: Study) -> list[str]:
    """Sentences on the data, and on what all the settings share."""
    first = study.settings[0]
    subjects, blocks = len(study.subjects), num_blocks(first.records[0])
    classes = count(study.description.num_classes, "class")
    lines = [f"{count(subjects, 'subject')} tested, {count(blocks, 'block')}, {classes}."]
    config = first.records[0].config
    full = FULL_SIZES.get((config.get("test_dataset") or config["dataset"]).split("/")[0])
    if full and (subjects < full.subjects or blocks < full.blocks):
        lines[0] += f" Not the full data set, which has {full.subjects} subjects and {full.blocks} blocks."
    doubts = (record.config.get("doubt") for setting in study.settings for record in setting.records)
    lines += [f"Warning: {reason}" for reason in doubts if reason][:1]  # the others are marked in the tables
    shared = {
        field: level
        for field, level in first.common.items()
        if field not in [*study.axes, *study.unequal_fields] and level.text not in ("all", "default", "off")
    }
    methods = first.name if len(study.methods) == 1 else count(len(study.methods), "method")
    lines.append(f"{methods}: {describe(shared)}." if shared else f"{methods}.")
    return lines + _on_look_ahead(study)


def _on_look_ahead(study: Study) -> list[str]:
    names = []
    for method in study.methods:
        ahead = [looks_ahead(setting.records[0].config) for setting in method]
        if any(ahead):
            names.append(method[0].name + " (in some settings)" * (not all(ahead)))
    if not names:
        return []
    return [
        f"Look-ahead in {', '.join(names)}: whole trials are filtered before they are cut, so a window "
        "borrows from later samples, which a live decoder would not have. "
        "--config.preprocessing.look_ahead=False scores without them."
    ]


def scores_table(study: Study) -> Table:
    """A row per setting, or a row per subject where there is only one setting."""
    seeds = max(len(setting.records) for setting in study.settings)
    if len(study.settings) == 1:
        scores = _titled_scores(study, study.settings[0])
        rows = [*scores.rename_axis("Subject").reset_index().to_dict("records")]
        rows.append({"Subject": "Mean"} | _means(scores))
    else:
        uneven = len({len(setting.scores) for setting in study.settings}) > 1
        rows = [
            _identity(study, setting)
            | ({"Tested subjects": len(setting.scores)} if uneven else {})
            | ({"Runs": len(setting.records)} if seeds > 1 else {})
            | _means(_titled_scores(study, setting))
            for setting in study.settings
        ]
    notes = ["± is the standard error over subjects."] if len(study.subjects) > 1 else []
    charged = "each block's mean time" if study.stops_early else "each window"
    notes.append(f"The ITR adds 0.5 s of gaze shift to {charged}.")
    if any(setting.global_scores is not None for setting in study.settings):
        notes.append("Global is the model before fine-tuning.")
    if seeds > 1:
        notes.append(f"Up to {seeds} runs that differ only in seed are averaged for each subject.")
    return Table("scores", "Scores", _scores_last(rows), " ".join(notes), _FORMATS)


def subject_table(settings: Sequence[Setting]) -> Table:
    """The settings' accuracies side by side."""
    accuracy = pd.concat({setting.label: setting.scores["accuracy"] for setting in settings}, axis=1)
    data = accuracy.rename_axis("Subject").reset_index()
    return Table("subjects", "Accuracy (%) by subject", data)


def all_scores_table(study: Study) -> Table:
    """Every score of every subject in every setting, for analysis elsewhere."""
    rows = [
        _identity(study, setting) | {"Subject": subject} | scores
        for setting in study.settings
        for subject, scores in _titled_scores(study, setting).to_dict("index").items()
    ]
    return Table("all_scores", "Every score of every subject", _scores_last(rows), formats=_FORMATS)


def _identity(study: Study, setting: Setting) -> dict[str, Any]:
    levels = {axis: setting.levels.get(axis) for axis in study.axes}
    levels |= {field: setting.common[field] for field in study.unequal_fields}
    texts = {field_title(field): level.text if level else "" for field, level in levels.items()}
    return {"Method": setting.name} | texts


def _titled_scores(study: Study, setting: Setting) -> pd.DataFrame:
    scores = setting.scores.assign(mean_time=setting.times) if study.stops_early else setting.scores
    scores = scores.rename(columns=SCORE_TITLES)
    if setting.global_scores is None:
        return scores
    return scores.join(setting.global_scores[list(_GLOBAL_TITLES)].rename(columns=_GLOBAL_TITLES))


def _means(scores: pd.DataFrame) -> dict[str, float]:
    return scores.mean().to_dict() | scores.sem().add_suffix(SE).to_dict()


def _scores_last(rows: Sequence[dict[Any, Any]]) -> pd.DataFrame:
    """The rows as a frame that ends in the scores, each followed by its standard error."""
    data = pd.DataFrame(rows)
    titles = [*SCORE_TITLES.values(), *_GLOBAL_TITLES.values()]
    scores = [title + suffix for title in titles for suffix in ("", SE) if title + suffix in data]
    return data[[*data.columns.drop(scores), *scores]]
