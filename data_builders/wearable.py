"""The 12-target Wearable data set of Zhu and others (2021), recorded with wet and with dry electrodes."""

import dataclasses
from collections.abc import Mapping, Sequence

import tensorflow_datasets as tfds

from ssvep_jax.data import spellers
from ssvep_jax.data.trials import Description

from .base import TrialsBuilder
from .figshare import Article
from .published import PublishedReader

# The data set's readme suggests the opposite order, but the impedances that come with it show this one.
_ELECTRODES = ("dry", "wet")


class WearableReader(PublishedReader):
    DESCRIPTION = Description(
        name="wearable",
        rate=250.0,
        channels=("POz", "PO3", "PO4", "PO5", "PO6", "Oz", "O1", "O2"),
        onset=125,
        latency=0.14,
        duration=2.0,
        frequencies=spellers.KEYPAD_FREQUENCIES,
        phases=spellers.KEYPAD_PHASES,
        keys=spellers.KEYPAD_KEYS,
    )
    NUM_SUBJECTS = 102
    FILE_NAME = "S{:03}.mat"
    VARIABLE = "data"
    FIGSHARE = Article(13560281, version=4)

    def subject_description(self, subject: int) -> Description:
        return dataclasses.replace(self.DESCRIPTION, name=f"wearable/{self.config}")

    def layout(self, subject: int) -> Mapping[str, int | None]:
        return {"channel": 8, "time": 710, "electrode": 2, "block": None, "target": 12}

    def position(self, axis: str) -> int:
        return _ELECTRODES.index(self.config)

    def urls(self, subject: int) -> Sequence[str]:
        first = min((subject - 1) // 10 * 10 + 1, 91)
        last = 102 if first == 91 else first + 9
        return [f"http://bci.med.tsinghua.edu.cn/upload/zhufangkun/S{first:03}-S{last:03}.zip"]


class Wearable(TrialsBuilder):
    """102 subjects, 12 targets, 8 channels at 250 Hz. Unfiltered, with offsets of tens of millivolts."""

    READER = WearableReader
    BUILDER_CONFIGS = (
        tfds.core.BuilderConfig(name="wet", description="Gel electrodes."),
        tfds.core.BuilderConfig(name="dry", description="Dry electrodes."),
    )
    HOMEPAGE = "http://bci.med.tsinghua.edu.cn"
    CITATION = "Zhu et al., Sensors, 2021"
