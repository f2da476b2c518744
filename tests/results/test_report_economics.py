"""The report's settlement, cost functions and states of charge, and their CSV files."""

import re
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import flexloop
from flexloop.results import batches
from flexloop.results import report as reporting
from flexloop.results.csv_files import write_csv
from flexloop.results.report import write_report
from flexloop.results.report.storage import StatesOfCharge
from flexloop.results.tables import schema
from tests.support import priced_run, run_folders
from tests.support.grids import joint_grid
from tests.support.pages import Page, report
from tests.support.paths import FORMAT_1
from tests.support.run_folders import FORMULA, MARKUP, YEAR

folder, priced = run_folders.folder, priced_run.priced


def figures(cells):
    return [np.nan if cell == "\N{EN DASH}" else float(cell.replace(",", "")) for cell in cells]


def edited(run, path, **edits):
    """A copy of the run, with some tables changed. Columns that are left out are null."""
    shutil.copytree(run.path, path, ignore=shutil.ignore_patterns("report.html"))
    for name, edit in edits.items():
        table, wanted = pa.Table.from_pandas(edit(run.table(name)), preserve_index=False), schema(name, None)
        pq.write_table(
            table.select([one for one in wanted.names if one in table.column_names]), path / f"{name}.parquet"
        )
    return flexloop.Run(path)


def test_the_settlement_adds_up_to_the_cost(windy_run, tmp_path, monkeypatch):
    page, table = report(windy_run), windy_run.table("settlement")
    cost, payment = windy_run.steps.cost.sum(), windy_run.summary["marginal_payment"]
    assert cost > 100
    assert f"the run's cost of {cost:,.2f}" in page.text
    for name, last in (("kind-table", "In all"), ("party-table", "All parties")):
        rows = {party: figures(cells[-7:]) for party, cells in page.rows(name).items()}
        total = rows.pop(last)
        assert total[4:] == pytest.approx([cost, payment - cost, payment], abs=0.006)
        assert np.nansum([*rows.values()], axis=0) == pytest.approx(total, abs=0.02)
    own = table.query("party == 'sgen.0'")
    assert rows["sgen.0"][:4] == pytest.approx(own.filter(regex="^asked|^deliv").abs().sum().tolist(), abs=1e-3)

    monkeypatch.setattr(batches, "_VALUES", 30)
    monkeypatch.setattr(reporting, "_MAX_ROWS", 1)
    short = Page(write_report(edited(windy_run, tmp_path / "copy")))
    assert short.rows("kind-table") == page.rows("kind-table")
    assert list(short.rows("party-table")) == [table.groupby("party").cost.sum().idxmax(), "3 others", "All parties"]
    assert sum(figures(cells[1:])[4] for cells in short.rows("party-table").values()) == pytest.approx(
        2 * cost, abs=0.02
    )


def test_the_accounts_add_up_to_the_balancing_energy(windy_run):
    mwh = {title: figures(cells)[-1] for title, cells in report(windy_run).rows("balance-table").items()}
    summary, balancing = windy_run.summary, mwh.pop("Balancing energy from the slacks")
    assert (balancing, sum(mwh.values())) == pytest.approx([summary["balancing_mwh"]] * 2, abs=0.004)
    assert mwh["Curtailed for the TSO"] == pytest.approx(summary["curtailed_mwh"], abs=0.001)
    assert mwh["Change of the losses"] < -0.001


def test_marginal_prices_and_what_is_not_known(windy_run, tmp_path):
    """Step 1 has no settlement, as after a resume of an older run, and step 2 has no marginal prices."""
    rows = [
        (0, MARKUP, "dso", 10, 80, -2, 16),
        (0, "TSO", "dso", 0, -30, 1, 0),  # a DSO of that name
        (0, "TSO", "tso", 5, None, None, 5),
        (2, FORMULA, "plant", 7, None, None, None),
        (3, FORMULA, "plant", 1, 40, 0, 4),
    ]
    columns = ["step", "party", "kind", "cost", "marginal_per_mwh", "marginal_per_mvarh", "marginal_payment"]
    run = edited(
        windy_run,
        tmp_path / "copy",
        settlement=lambda _: pd.DataFrame(rows, columns=columns),
        steps=lambda steps: steps.assign(cost=[15.0, 100, 7, 1, 0, 0]),
    )
    page = Page(write_report(run))
    paid = {party: figures(cells[-3:]) for party, cells in page.rows("kind-table").items()}
    np.testing.assert_equal(
        paid,
        {
            "2 DSOs": [10, 6, 16],
            "1 HV plant": [8, np.nan, np.nan],
            "The TSO's controls, losses and slacks": [5, 0, 5],
            "1 interval without a settlement": [100, np.nan, np.nan],
            "In all": [123, np.nan, np.nan],
        },
    )
    assert "Marginal prices are not known for all of this run." in page.text
    assert "<img" not in page.body
    highest, lowest = (line["y"] for line in page.data["lines"]["price-p"]["lines"])
    assert (highest, lowest) == ([80, None, None, 40, None, None], [-30, None, None, 40, None, None])
    assert page.data["prices"]["names"] == [MARKUP, FORMULA]
    assert [row[0] for row in page.data["prices"]["prices"]["price-q"]] == [-2, None]


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_a_folder_of_the_first_release_has_none_of_it(name, tmp_path):
    run = flexloop.Run(shutil.copytree(FORMAT_1 / name, tmp_path / name))
    page = Page(write_report(run))
    assert not re.search("<h2.*?>(Accounts|Settlement|Storage)", page.body)
    assert "Storage use unknown" in page.text
    assert [page.frames(dso)[0]["flat"] for dso in ("bus2", "bus3")] == [[100, 0.1], [50, 0.1]]
    files = {path.stem: pd.read_csv(path) for path in write_csv(run, tmp_path / "csv")}
    assert (len(files["steps"]), len(files["settlement"]), len(files["costs"])) == (len(run.steps), 0, 0)


def test_a_run_in_which_nobody_moved_has_no_settlement(folder):
    assert not re.search("Accounts|Settlement", report(folder("no_dsos")).text)


def test_states_of_charge_are_weighted_by_capacity(priced):
    page = Page(priced.path / "report.html")
    lines = {" ".join(line["name"].split()): line["y"] for line in page.data["lines"]["charge"]["lines"]}
    assert lines == {"storage.0, 10.0 MWh": [45, 40], f"DSO {MARKUP}, 4.00 MWh": [62.5, 65]}
    assert page.data["storages"] is None


def test_a_region_has_its_cost_function(priced, tmp_path):
    own = Page(priced.path / "report.html").frames(MARKUP)[0]
    planes = np.stack(priced.table("regions", [0]).query("dso == @MARKUP").costs.iloc[-1])
    assert "flat" not in own
    assert np.array(own["costs"]) == pytest.approx(planes, abs=1e-4)
    (path,) = write_csv(priced, tmp_path, ["costs"], step=0)
    last = np.stack(priced.table("regions", [0]).costs.iloc[-1])
    assert pd.read_csv(path).filter(regex="^c_").to_numpy()[-len(last) :] == pytest.approx(last)


def test_a_region_without_a_cost_function_has_its_dsos_price(tmp_path):
    run = flexloop.Run(shutil.copytree(FORMAT_1 / "finished", tmp_path / "run"))
    state = run.table("dsos", [0]).iloc[0]
    flat = report(run).frames(state.dso)[0]
    assert flat["flat"] == [100, 0.1]
    point = state.baseline_p_mw + 2, state.baseline_q_mvar - 3, 1.05, 1
    assert (flat["costs"] @ np.array(point)).max() == pytest.approx(2 * 100 + 3 * 0.1, abs=0.01)


def test_many_storages_over_a_year_stay_small(folder, tmp_path):
    """2,000 in the HV grid, known on a few days, of which the last alone moves; and two behind a DSO, all year."""
    year, names = folder("year"), [f"storage.{k}" for k in range(2002)]
    path = shutil.copytree(year.path, tmp_path / "year", ignore=shutil.ignore_patterns("report.html"))
    net = joint_grid()
    pp.create_storages(net, [1] * 2000 + [5, 6], 0.0, [2.0] * 2000 + [1.0, 3.0])
    pp.to_json(net, str(path / "inputs" / "grid.json"))
    states = [[50.0] * 1999 + [last] for last in (0.0, 100.0, 20.0)]
    hv = {"step": [0, 1, YEAR - 1], "storage": [names[:2000]] * 3, "soc_percent": states}
    mv = {"step": np.arange(YEAR), "dso": ["bus2"] * YEAR, "storage": [names[2000:]] * YEAR}
    mv["soc_percent"] = [[100.0 * (step % 96 == 50), 40.0] for step in range(YEAR)]
    for name, columns in (("grid", hv), ("dsos", mv)):
        pq.write_table(pa.table(columns), path / f"{name}.parquet", row_group_size=10_000)
    found = StatesOfCharge(flexloop.Run(path), 900)
    carpet, (hv_high, hv_low, mv_high, mv_low) = found.carpet(), (line["y"] for line in found.chart()["lines"])
    assert (len(found), carpet["percent"].shape, carpet["names"][-2:]) == (
        2001,
        (30, 366),
        ["storage.1999", "DSO bus2"],
    )
    np.testing.assert_array_equal(carpet["percent"][-2:, [0, 1, -1]], [[50, np.nan, 20], [30.3] * 3])
    assert (set(mv_high), set(mv_low)) == ({55}, {30})
    assert [hv_high[0], hv_low[0]] == pytest.approx([50.025, 49.975], abs=0.006)
