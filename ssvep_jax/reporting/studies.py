"""Sorts runs into what may be compared: a study per data set, and in it a setting per config but for seed."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from ssvep_jax.data.preprocessing import looks_ahead
from ssvep_jax.data.trials import Description
from ssvep_jax.evaluation.record import Record
from ssvep_jax.settings.fields import flatten
from ssvep_jax.settings.history import ADDED

T = TypeVar("T")

COMMON_FIELDS = (
    "window",
    "stop_at",
    "channels",
    "protocol",
    "calibration_blocks",
    "subjects",
    "test_subjects",
)
"""The fields that mean the same for every method."""
IDENTITY_FIELDS = ("name", "seed", "dataset", "test_dataset", "frequencies", "data", "doubt")
"""The fields that tell studies, methods and repeats apart, and so are never axes."""

# Rivals are tested against the first method. A fixed order keeps that choice independent of the results.
_METHOD_ORDER = (
    *(
        "recommended",
        "self_calibrating",
        "guney",
        "guney_fast",
        "compact_cnn",
        "fbrnn",
        "fbcnn_3d",
        "fbcnn_2d",
        "a_cnn",
        "a_rnn",
        "time_cnn",
    ),
    *("spectrum_cnn", "conv_ca", "tdca", "ms_etrca", "etrca", "trca", "tscorrca", "m_extended_cca"),
    *("extended_cca", "corrca", "combined_cca", "oacca", "svm", "fbcca", "cca", "random_forest"),
)


class Level(NamedTuple):
    """A field's value. Levels sort by number, and then by text."""

    number: float  # the value itself, the length of a list, or infinity
    text: str


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """The runs that differ in their seed alone."""

    name: str
    levels: dict[str, Level]  # of the study's axes, less those that do not concern this method
    common: dict[str, Level]  # of COMMON_FIELDS
    records: Sequence[Record]

    @property
    def label(self) -> str:
        return f"{self.name} ({describe(self.levels)})" if self.levels else self.name

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """Each subject's accuracy (%), ITR and F1, as the mean over seeds."""
        return self._mean_scores("predicted")

    @functools.cached_property
    def global_scores(self) -> pd.DataFrame | None:
        """The same before fine-tuning, if there was any."""
        fine_tuned = all("predicted_global" in record.predictions for record in self.records)
        return self._mean_scores("predicted_global") if fine_tuned else None

    @property
    def stops_early(self) -> bool:
        return "mean_time" in self.scores

    @property
    def times(self) -> pd.Series:
        """The mean seconds of EEG behind each subject's decisions."""
        if self.stops_early:
            return self.scores["mean_time"]
        return pd.Series(float(self.records[0].config["window"]), self.scores.index)

    def _mean_scores(self, column: str) -> pd.DataFrame:
        scores = pd.concat([record.scores(column) for record in self.records])
        return scores.assign(accuracy=100 * scores["accuracy"]).groupby("subject", sort=False).mean()


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The settings that were tested on one data set. Nothing is ever pooled or paired across studies."""

    settings: Sequence[Setting]
    axes: Sequence[str]  # the fields that vary among the runs of some one method
    fingerprint: str = ""  # of the data, where nothing else tells this study from another

    @property
    def description(self) -> Description:
        return self.settings[0].records[0].description

    @property
    def title(self) -> str:
        config = self.settings[0].records[0].config
        title = config["dataset"]
        if config["test_dataset"]:
            title = f"{config['test_dataset']}, trained on {title}"
        if self.fingerprint:
            title += f", data {self.fingerprint}"
        if _on_validation_blocks(self.settings[0].records[0]):
            title += ", validation blocks"
        return f"{title} (SIMULATED DATA)" if self.description.simulated else title

    @property
    def methods(self) -> list[list[Setting]]:
        return grouped(self.settings, lambda setting: setting.name)

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(subject for setting in self.settings for subject in setting.scores.index))

    @property
    def stops_early(self) -> bool:
        """Whether any of the settings does."""
        return any(setting.stops_early for setting in self.settings)

    @property
    def unequal_fields(self) -> list[str]:
        """The common fields that are no axes, but on which the methods differ."""
        fields = [field for field in COMMON_FIELDS if field not in self.axes]
        return [field for field in fields if len({setting.common[field] for setting in self.settings}) > 1]

    @functools.cached_property
    def factors(self) -> dict[str, list[str]]:
        """The axes that vary freely, each with the axes that only ever change along with it."""
        factors: dict[str, list[str]] = {}
        for axis in self.axes:
            leader = next((factor for factor in factors if self._follows(axis, factor)), None)
            if leader is None:
                factors[axis] = []
            else:
                factors[leader].append(axis)
        return factors

    def factor_levels(self, setting: Setting, without: str = "") -> dict[str, Level]:
        return {
            axis: level for axis, level in setting.levels.items() if axis in self.factors.keys() - {without}
        }

    def series(self, factor: str) -> list[list[Setting]]:
        """The settings, in groups that differ in this factor alone."""
        return grouped(self.settings, lambda s: (s.name, *self.factor_levels(s, without=factor).items()))

    def series_label(self, setting: Setting, factor: str) -> str:
        others = self.factor_levels(setting, without=factor)
        return f"{setting.name} ({describe(others)})" if others else setting.name

    def comparable(self, first: Setting, second: Setting) -> bool:
        """Whether two settings agree on every factor that concerns both."""
        return all(
            second.levels.get(axis, level) == level for axis, level in self.factor_levels(first).items()
        )

    def _follows(self, axis: str, leader: str) -> bool:
        pairs = {(s.name, s.levels.get(leader), s.levels[axis]) for s in self.settings if axis in s.levels}
        return (
            len(pairs) == len({(name, a) for name, a, _ in pairs}) == len({(name, b) for name, _, b in pairs})
        )


def group_runs(records: Iterable[Record]) -> list[Study]:
    studies = []
    for runs in grouped(records, _data_set):
        if _from_one_source(runs):
            studies.append(_study(runs))
        else:
            studies += [_study(part, _fingerprint(part[0])) for part in grouped(runs, _fingerprint)]
    return studies


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """Groups with equal keys, in order of first appearance."""
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def effective_fields(config: Mapping[str, Any]) -> dict[str, Any]:
    """A config's values by dotted field, equal for runs that did the same in different releases."""
    fields = ADDED | flatten(config) | {"preprocessing.look_ahead": looks_ahead(config)}
    return fields | {"stop_at": fields["stop_at"] or "off"}


def as_level(value: Any) -> Level:
    if isinstance(value, list | tuple):
        return Level(len(value), " ".join(as_level(item).text for item in value) or "all")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Level(value, f"{value:.10g}")
    return Level(float("inf"), "default" if value is None else str(value))


def describe(levels: Mapping[str, Level]) -> str:
    return ", ".join(f"{name} {level.text}{' s' * (name == 'window')}" for name, level in levels.items())


def field_title(field: str) -> str:
    if field == "window":
        return "Window (s)"
    return field.replace("_", " ").capitalize() if field in COMMON_FIELDS else field


def data_set_names(config: Mapping[str, Any]) -> tuple[str, str]:
    """`dataset` and `test_dataset`, with wearable/wet as wearable, which is the same."""
    return config["dataset"].removesuffix("/wet"), config["test_dataset"].removesuffix("/wet")


def num_blocks(record: Record) -> int:
    """The blocks of the data set, counting those that served for calibration and were never tested."""
    return int(record.predictions["block"].max()) + 1


def _data_set(record: Record) -> Hashable:
    """Equal for runs on the same recordings and classes. The blocks tell an excerpt from the whole."""
    config, description = record.config, record.description
    classes = (description.frequencies, description.keys)
    recordings = (description.name, description.rate, description.simulated, num_blocks(record))
    return (
        data_set_names(config),
        classes,
        recordings,
        _on_validation_blocks(record),
    )


def _fingerprint(record: Record) -> str:
    return record.config.get("data", "")


def _from_one_source(records: Sequence[Record]) -> bool:
    """A fingerprint also changes with the subjects that were loaded, so it counts only where they are the
    same. Users' studies are all called custom, so there it always counts."""

    def subjects(record: Record) -> Hashable:
        config = record.config
        if "custom" in data_set_names(config):
            return None
        return tuple(config["subjects"]), tuple(config["test_subjects"] if config["test_dataset"] else ())

    alike = grouped(filter(_fingerprint, records), subjects)
    return all(len(set(map(_fingerprint, runs))) == 1 for runs in alike)


def _on_validation_blocks(record: Record) -> bool:
    """Whether this is a point of a hyperparameter search, whose scores are no test results."""
    return record.config["protocol"] == "inner_validation"


def _study(records: Sequence[Record], fingerprint: str = "") -> Study:
    montages = {record.description.channels for record in records}
    counts_suffice = len({len(channels) for channels in montages}) == len(montages)

    def levels_of(record: Record) -> dict[str, Level]:
        channels = record.description.channels
        values = dict.fromkeys(COMMON_FIELDS) | effective_fields(record.config)
        values["channels"] = len(channels) if counts_suffice else channels
        return {field: as_level(value) for field, value in values.items() if field not in IDENTITY_FIELDS}

    runs = [(record, levels_of(record)) for record in records]
    varying = {
        method[0][0].config["name"]: _varying_fields([levels for _, levels in method])
        for method in grouped(runs, lambda run: run[0].config["name"])
    }
    fields = dict.fromkeys(field for _, levels in runs for field in levels)
    axes = [field for field in fields if any(field in varied for varied in varying.values())]

    settings = []
    for repeats in grouped(runs, lambda run: (run[0].config["name"], frozenset(run[1].items()))):
        name, levels = repeats[0][0].config["name"], repeats[0][1]
        own_axes = [axis for axis in axes if axis in COMMON_FIELDS or axis in varying[name]]
        own_levels = {axis: levels.get(axis, as_level(None)) for axis in own_axes}
        common = {field: levels[field] for field in COMMON_FIELDS}
        settings.append(Setting(name, own_levels, common, [record for record, _ in repeats]))
    return Study(sorted(settings, key=_sort_key), axes, fingerprint)


def _varying_fields(configs: Sequence[Mapping[str, Level]]) -> set[str]:
    fields = {field for config in configs for field in config}
    return {field for field in fields if len({config.get(field) for config in configs}) > 1}


def _sort_key(setting: Setting) -> tuple[Any, ...]:
    rank = _METHOD_ORDER.index(setting.name) if setting.name in _METHOD_ORDER else -1  # a user's own first
    return rank, setting.name, *setting.levels.values()
