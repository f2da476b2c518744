import io
import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import flexloop
from tests.support.grids import mv_grid
from tests.support.paths import FORMAT_1


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def cells(shown):
    return [re.findall("<t[dh]>(.*?)</t[dh]>", row) for row in re.findall("<tr>(.*?)</tr>", shown._repr_html_())]


def test_region_shows_each_slice_that_exists():
    region = flexloop.Dso(mv_grid()).region([1.0, 1.02, 1.4])
    axes = region.plot()
    assert [patch.get_label() for patch in axes.patches] == ["1 pu", "1.02 pu"]
    assert axes.patches[0].get_xy()[:-1] == pytest.approx(region.slices[0].boundary)

    _, first, _, last = cells(region)
    low, high = map(float, first[1].split(" to "))
    assert [low, high] == pytest.approx(np.sort(region.slices[0].boundary[:, 0])[[0, -1]], abs=0.005)
    assert last[:2] == ["1.4", "The limits cannot be kept"]


def test_run_shows_its_verdict_and_its_curtailment(windy_run):
    voltage, loading, curtailed = windy_run.plot().axes
    without, with_control = (patch.get_data().values for patch in loading.patches)
    assert without.max() > 101 > with_control.max()
    megawatts, hours, _ = curtailed.patches[0].get_data()
    assert megawatts @ np.diff(hours) == pytest.approx(windy_run.summary["curtailed_mwh"])
    assert voltage.get_title() in windy_run._repr_html_()
    assert any(row[0].startswith("Curtailed") for row in cells(windy_run))


@pytest.mark.parametrize("name", ["finished", "unfinished", "unfinished-0.2.0"])
def test_runs_of_earlier_releases_show_too(name):
    run = flexloop.Run(FORMAT_1 / name)
    (figure := run.plot()).savefig(io.BytesIO())
    assert len(figure.axes[2].patches[0].get_data().values) == len(run.steps)
    assert cells(run)[0][0] == name


def test_without_matplotlib_the_error_names_the_extra(windy_run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(flexloop.InputError, match=r"flexloop\[plot\]"):
        windy_run.plot()
