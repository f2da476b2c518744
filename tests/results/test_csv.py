"""The tables as CSV, and their documentation."""

import csv
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from flexloop.results.folder import manifest_of
from flexloop.results.spreadsheet import as_text
from flexloop.results.tables import COLUMNS, schema
from tests.support import priced_run, run_folders
from tests.support.grids import read_json
from tests.support.paths import DOCS
from tests.support.run_folders import FORMULA, MARKUP

folder, priced = run_folders.folder, priced_run.priced


@pytest.fixture
def exported(cli, tmp_path):
    def export(run, *options):
        assert cli("export", run.path, "--csv", tmp_path, *options)[0] == 0
        return {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}

    return export


def test_the_files_hold_the_tables(exported, folder):
    run = folder("delayed")
    files = exported(run)
    for name in COLUMNS.keys() - {"regions"}:
        table = run.table(name).select_dtypes("number")
        pd.testing.assert_frame_equal(files[name][table.columns], table, check_dtype=False)
    assert pd.to_datetime(files["steps"].time).tolist() == run.steps.time.tolist()
    binding = [[] if names is None else list(names) for names in run.steps.binding]
    assert any(binding)
    assert files["steps"].binding.fillna("").str.split().tolist() == binding
    grid, regions, dsos = run.table("grid"), run.table("regions"), run.table("dsos")
    assert files["buses"].pivot(index="step", columns="bus").vm_pu.to_numpy() == pytest.approx(np.stack(grid.vm_pu))
    line = files["branches"].query("branch == 'line.2'").loading_percent_uncontrolled
    assert line.tolist() == pytest.approx([values[2] for values in grid.loading_percent_uncontrolled])
    corners = [
        [one.step, one.sequence, vm_pu, *corner]
        for one in regions.itertuples()
        for vm_pu, outline in zip(one.vm_pu, one.boundary, strict=True)
        for corner in outline
    ]
    assert np.isfinite(corners).all()
    np.testing.assert_allclose(files["regions"][["step", "sequence", "vm_pu", "p_mw", "q_mvar"]], corners, rtol=1e-6)
    faces = np.stack(regions.halfspaces.explode())
    np.testing.assert_allclose(files["halfspaces"][["a_p", "a_q", "a_v", "b"]], faces, rtol=1e-6)
    assert files["taps"].tap_pos.tolist() == dsos.tap_pos.explode().tolist()
    assert files["units"].unit.nunique() > 1
    assert files["units"].unit.tolist() == pd.concat([grid.unit, dsos.unit]).explode().dropna().tolist()
    assert files["switching"][["step", "switched"]].to_numpy().tolist() == [[k, "line.3"] for k in (3, 4, 5)]


@pytest.mark.parametrize("kind", ["collapsing", "interrupted", "no_dsos", "outside_dso", "outside_grid", "unstarted"])
def test_every_kind_of_folder(exported, folder, kind):
    run = folder(kind)
    files = exported(run)
    assert files["steps"].step.tolist() == run.steps.step.tolist()
    assert len(files["buses"]) == len(run.steps) * len(manifest_of(run)["buses"])
    assert files["buses"].vm_pu.isna().sum() == {"collapsing": 4, "outside_grid": 24}.get(kind, 0)


def test_one_step_of_one_table_with_its_utc_offset(exported, folder):
    files = exported(folder("year"), "--table", "dsos", "--step", 12_345)
    assert list(files) == ["dsos"]
    assert files["dsos"].time.tolist() == ["2016-05-08 15:15:00+02:00"] * 2


def test_no_cell_is_a_formula_whatever_the_spreadsheet_splits_at(exported, priced, tmp_path):
    files = exported(priced)
    assert set(files["dsos"].dso) == {"'" + MARKUP, "'" + FORMULA.replace(";", ";'")}
    assert files["branches"].name[0] == "'007"
    for path, separator in itertools.product(tmp_path.glob("*.csv"), ",;\t"):
        assert path.read_bytes().startswith(b"\xef\xbb\xbf")
        with path.open(encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if re.match(r"\s*([=+@]|-\D)", cell)]


def test_names_that_a_spreadsheet_would_change_are_marked():
    changed = ["=A1", "+1", "-x", "@x", " =1", "\t=1", "1.10", "1E5", "'quoted", "TRUE", "Mar-1", "Dez 24"]
    kept = ["MV1.101", "Süd-Ost", "Übach", "line.3", "Marburg Nord 2", "not cleared", "", None]
    marked = as_text(pa.array(changed + kept)).to_pylist()
    assert [name.replace("\t'", "\t") for name in marked[: len(changed)]] == ["'" + name for name in changed]
    assert marked[len(changed) :] == kept


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--csv FOLDER"),
        (["--out", "net.json"], "--out needs --step"),
        (["--step", 0, "--out", "net.json", "--table", "dsos"], "--table needs --csv"),
        (["--csv", ".", "--table", "busses"], "'buses'"),
        (["--csv", ".", "--step", 6], "does not hold step 6"),
        (["--csv", "."], "buses.csv exists already"),
        (["--csv", "buses.csv"], "cannot write"),
    ],
)
def test_bad_requests_write_nothing(cli, windy_run, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    Path("buses.csv").write_text("mine")
    status, _, error = cli("export", windy_run.path, *options)
    assert (status, message in error) == (2, True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"buses.csv": "mine"}


def test_overwriting_when_asked(exported, windy_run, tmp_path):
    (tmp_path / "steps.csv").write_text("old")
    assert len(exported(windy_run, "--table", "steps", "--overwrite")["steps"]) == 6


def documented(page, heading):
    """The names in the first column of the tables under a heading."""
    section = re.split(r"\n#+ ", re.split(rf"\n#+ {heading}\n", (DOCS / page).read_text(encoding="utf-8"))[1])[0]
    return {name for cell in re.findall(r"^\|(.*?)\|", section, re.M) for name in re.findall("`(.*?)`", cell)}


@pytest.mark.parametrize("table", COLUMNS)
def test_every_column_is_documented(table):
    assert documented("reference/results.md", f"{table}.parquet") == set(schema(table, None).names)


@pytest.mark.parametrize("file", ["run.json", "summary.json"])
def test_every_key_is_documented(windy_run, file):
    assert documented("reference/results.md", file) == set(read_json(windy_run.path / file))


def test_every_csv_file_is_documented(exported, windy_run):
    assert documented("reference/results.md", "CSV") == {f"{name}.csv" for name in exported(windy_run)}
