import dataclasses

import numpy as np
import pytest
from reporting.fake_runs import KEYPAD, NINE, fake_record

from ssvep_jax.reporting.plots import electrodes
from ssvep_jax.reporting.plots import guney as guney_plots
from ssvep_jax.reporting.plots import scores as score_plots
from ssvep_jax.reporting.studies import group_runs


def test_confusions_are_in_frequency_order():
    (study,) = group_runs([fake_record("etrca", [1])])  # takes every key but the first for the next
    plots = {plot.name: plot for plot in score_plots.detail_plots(study.settings)}
    axes = plots["confusions"].draw().axes[0]
    hertz = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert hertz == sorted(KEYPAD.frequencies)
    assert axes.images[0].get_array()[hertz.index(11.25), hertz.index(13.25)] == 100


def test_curves_have_the_means_and_a_level_line_for_a_method_without_the_field():
    records = [fake_record("guney", [n, n + 2], preprocessing__bands=n) for n in (5, 2)]
    (study,) = group_runs([*records, fake_record("cca", [9, 9], like="cca")])
    axes = score_plots.comparison_plot(study).draw().axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["2", "5"]
    np.testing.assert_allclose(axes.containers[0].lines[0].get_ydata().astype(float), [25, 50])
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), 75)


def test_electrodes_lie_where_the_benchmarks_own_file_has_them(real_data):
    for line in (real_data / "benchmark" / "64-channels.loc").read_text().strip().splitlines():
        _, degrees, radius, name = line.split()
        assert electrodes.position(name) is not None
        if name not in ("M1", "M2", "CB1", "CB2"):  # no exact place, and the file swaps M1 and M2
            angle = np.radians(float(degrees))
            expected = float(radius) / 0.511 * np.array([np.sin(angle), np.cos(angle)])
            np.testing.assert_allclose(electrodes.position(name), expected, atol=0.08, err_msg=name)


def test_electrode_names():
    assert electrodes.position("EEG T3") == electrodes.position("t7") == pytest.approx((-1, 0))
    assert electrodes.position("M1")[0] < -1 < electrodes.position("CB1")[0] < 0
    assert [electrodes.position(name) for name in ("Right AUX", "ch1", "O9", "7", "")] == [None] * 5


def test_maps_cover_only_the_space_between_neighbouring_electrodes():
    def mesh(*names):
        return guney_plots.scalp_mesh(np.array([electrodes.position(name) for name in names]))

    find = mesh(*NINE, "Fp1", "Fp2").get_trifinder()
    assert find(0.1, -0.8) >= 0
    assert find(0.0, 0.0) == find(0.05, 0.8) == -1
    assert mesh("Oz") is mesh("Oz", "POz", "Pz") is mesh("Fpz", "O1", "O2") is None


@pytest.mark.parametrize(
    ("channels", "remark"), [(("Oz", "AUX"), "unknown: AUX."), (("ch1", "ch2"), "there is no map")]
)
def test_the_combinations_of_largest_norm_are_drawn_whatever_the_channels(channels, remark):
    record = fake_record("guney", [1], description=dataclasses.replace(KEYPAD, channels=channels))
    weights = np.array([[1, -9, 2, 0, 3], [0, 0, 0, 7, 0]], float)
    (study,) = group_runs([dataclasses.replace(record, analyses={"channel_weights": weights})])
    plot = guney_plots.guney_plots(*study.settings)[0]
    assert "3 of 5 combinations with the largest norm" in plot.caption and remark in plot.caption
    assert [axes.get_title() for axes in plot.draw().axes[:3]] == [f"Combination {n}" for n in (2, 4, 5)]
