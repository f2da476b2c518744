"""Run folders of every kind that a report must cope with. Each is made once."""

import contextlib
import functools
import json
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import flexloop
from flexloop.results.tables import COLUMNS, schema
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support.grids import OVERHEAD, joint_grid, write_scenario

MARKUP = '</script><img src=x onerror="window.broken=1"><a href="#a">%{x}</a>'
FORMULA = '=1+1;@SUM(1),"Süd"'
YEAR = 35_136
PEAK_STEP, DIP_STEP, VIOLATED_STEPS = 20_001, 777, (5, 12_345, YEAR - 1)


def event(at_s, element, **change):
    return f'[[events]]\nat_s = {at_s}\nelement = "{element}"\n' + "".join(f"{k} = {v}\n" for k, v in change.items())


class Folders:
    """Each method returns a Run. The last few are edited copies, as real ones would take too long."""

    def __init__(self, factory, scenario, windy):
        self._factory, self._scenario, self._windy = factory, scenario, windy

    def _run(self, net, toml=""):
        folder = self._factory.mktemp("report")
        return flexloop.run(write_scenario(folder, net, toml), folder / "run")

    def _part(self, **options):
        folder = self._factory.mktemp("report")
        with contextlib.suppress(KeyboardInterrupt):
            execute(prepare(load_scenario(self._scenario, {"record.regions_every": 2})), folder, **options)
        return flexloop.Run(folder)

    def windy(self):
        return self._windy

    def uncontrolled(self):
        return self._run(joint_grid(), '[controller]\nmethod = "none"\n[record]\nregions_every = 0\nmessages = false\n')

    def no_dsos(self):
        net = pp.create_empty_network()
        pp.create_buses(net, 2, 110)
        pp.create_ext_grid(net, 0)
        pp.create_line(net, 0, 1, 10, OVERHEAD)
        pp.create_load(net, 1, 20)
        return self._run(net)

    def collapsing(self):
        """DSO bus2 can never keep its limits, and in step 1 the HV grid has no solution."""
        net = joint_grid()
        net.bus.loc[5, ["min_vm_pu", "max_vm_pu"]] = 1.3, 1.31
        surge = event(900, "load.0", step_p_mw=5000.0) + event(1800, "load.0", step_p_mw=-5000.0)
        return self._run(net, "[time]\nsteps = 3\n" + surge)

    def delayed(self):
        """In real time, with a second region of DSO bus2 in step 2, and line 3 off from step 3."""
        toml = "[time]\nsteps = 6\ninterval_s = 1\n[realtime]\nspeed = 1e6\n"
        toml += "[links]\ndelay_s = 0.2\njitter_s = 0.1\nloss = 0.1\n" + event(2.5, "load.3", step_p_mw=2.0)
        return self._run(joint_grid(), toml + event(3.5, "line.3", in_service="false"))

    def interrupted(self):
        def watch(row):
            if row["step"] == 2:
                raise KeyboardInterrupt

        return self._part(watch=watch)

    def late_start(self):
        return self._part(steps=range(3, 6))

    def unstarted(self):
        folder = self._factory.mktemp("report")
        shutil.copy(self._windy.path / "run.json", folder)
        shutil.copytree(self._windy.path / "inputs", folder / "inputs")
        (folder / "parts").mkdir()
        return flexloop.Run(folder)

    def _edited(self, edit):
        """`edit` changes the windy run's manifest, and its dict of tables, in place."""
        folder = self._factory.mktemp("report")
        shutil.copytree(self._windy.path / "inputs", folder / "inputs")
        manifest = json.loads((self._windy.path / "run.json").read_text())
        tables = {name: self._windy.table(name) for name in COLUMNS}
        edit(manifest, tables)
        (folder / "run.json").write_text(json.dumps(manifest))
        for name, frame in tables.items():
            wanted = schema(name, manifest["timezone"])
            full = frame.assign(**{column: None for column in wanted.names if column not in frame})
            pq.write_table(pa.Table.from_pandas(full, wanted, False), folder / f"{name}.parquet", row_group_size=20_000)
        return flexloop.Run(folder)

    def outside_dso(self):
        def edit(manifest, tables):
            own = tables["dsos"].dso == "bus2"
            tables["dsos"] = pd.concat([tables["dsos"][own], tables["dsos"].loc[~own, ["step", "dso"]]])
            tables["steps"] = tables["steps"].drop(columns=["mv_violation_s", "breach_s", "losses_mwh"])

        return self._edited(edit)

    def outside_grid(self):
        def edit(manifest, tables):
            tables["grid"] = tables["grid"][["step"]]
            tables["steps"] = tables["steps"].drop(columns=tables["steps"].filter(regex="^hv_|^violated|converged"))

        return self._edited(edit)

    def year(self):
        """Calm, in German time, but for a few steps."""

        def edit(manifest, tables):
            manifest["timezone"], manifest["scenario"]["time"]["steps"] = "Europe/Berlin", YEAR
            for name in ("steps", "grid", "dsos", "regions"):
                every = np.arange(0, YEAR, 96 if name == "regions" else 1)
                tables[name] = tables[name].query("step == 0").drop(columns="step")
                tables[name] = pd.DataFrame({"step": every}).merge(tables[name], how="cross")
            steps = tables["steps"]
            steps["time"] = pd.date_range("2016", periods=YEAR, freq="15min", tz="Europe/Berlin")
            steps.loc[PEAK_STEP, ["hv_max_vm_pu", "hv_max_vm_pu_worst"]] = 1.234
            steps.loc[DIP_STEP, ["hv_min_vm_pu", "hv_min_vm_pu_worst"]] = 0.876
            steps["violated"] = steps.step.isin(VIOLATED_STEPS)
            tables["dsos"].loc[2 * PEAK_STEP, ["curtailed_mw", "curtailed_mwh"]] = 4.0, 1.0

        return self._edited(edit)

    def thousand_dsos(self):
        def edit(manifest, tables):
            names = pd.DataFrame({"dso": [f"area {k}" for k in range(1000)]})
            manifest["terminals"] = dict.fromkeys(names.dso, 3)
            for name in ("dsos", "regions"):
                one = tables[name].query("dso == 'bus3'").drop(columns=["dso", "halfspaces"], errors="ignore")
                tables[name] = one.merge(names, how="cross")

        return self._edited(edit)


_MADE = {}


@pytest.fixture
def folder(tmp_path_factory, windy_scenario, windy_run):
    """Gives the run of a kind. The cache is the module's, as each importing test file gets a fixture of its own."""
    makers = Folders(tmp_path_factory, windy_scenario, windy_run)
    return _MADE.setdefault(windy_run.path, functools.cache(lambda kind: getattr(makers, kind)()))
