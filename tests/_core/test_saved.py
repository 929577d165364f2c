"""Saving and loading results over time."""

import datetime as dt
import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import pytz

from pp_cdf import InvalidNet, SeriesResult

TYPES = [".csv", ".json", ".xlsx"]
MANIFEST = "pp_cdf_manifest.json"
VALUES = [[0.1 + 0.2, np.inf], [np.nan, np.nan], [-np.inf, 5e-324]]
STEPS = {
    "integer": pd.RangeIndex(3),
    "text": pd.Index(["=1+1", "007", 'ü;"\n\x01'], name="@step"),
    "mixed": pd.Index([1, "1", dt.date(2024, 1, 1)]),
    "naive": pd.date_range("2024-01-01", periods=3, freq="1ns"),
    "seconds": pd.date_range("2024-01-01", periods=3, unit="s"),
    "zone": pd.date_range("2024-10-27 01:00", periods=3, freq="h", tz="Europe/Berlin"),
    "utc": pd.date_range("2024-01-01", periods=3, tz="UTC"),
    "offset": pd.date_range("2024-01-01 00:00+05:30", periods=3),
    "pytz offset": pd.date_range("2024-01-01", periods=3, tz=pytz.FixedOffset(-90)),
    "period": pd.period_range("2024-01", periods=3, freq="M"),
    "timedelta": pd.to_timedelta([-1, 0, 25], unit="h"),
    "levels": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    "categories": pd.CategoricalIndex(["b", "a", "c"]),
}


def result(steps=STEPS["integer"], keys=(("res_bus", "vm_pu"),), scale=1):
    frames = {key: pd.DataFrame(VALUES, steps, [3, 7]) * scale for key in keys}
    summary = {"status": ["solved", "failed", "solved"], "cost": [scale, np.nan, np.inf]}
    summary |= {"exact": [True, False, True], "reason": ["", "NA", ""]}
    violations = {"name": ["=1+1", np.nan], "element": [1, 2], "limit": [0.9, 1.1]}
    violations |= {"outage": ["line 1", None], "step": [steps[0], steps[1]]}
    return SeriesResult(frames, pd.DataFrame(summary, steps), pd.DataFrame(violations))


def files(folder):
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


@pytest.mark.parametrize("file_type", TYPES)
@pytest.mark.parametrize("kind", STEPS)
def test_what_is_loaded_equals_what_was_saved(kind, file_type, tmp_path):
    saved = result(STEPS[kind])
    saved.save(tmp_path, file_type)
    loaded = SeriesResult.load(tmp_path)
    assert loaded == saved and loaded.violations.outage[1] is None
    pd.testing.assert_index_equal(loaded.summary.index, STEPS[kind])


@pytest.mark.parametrize("file_type", TYPES)
def test_empty_tables(file_type, tmp_path):
    summary, violations = result().summary, pd.DataFrame(columns=["table", "step"])
    no_elements = pd.DataFrame(np.empty((3, 0)), columns=pd.Index([], dtype=int))
    for frames in ({}, {("res_gen", "p_mw"): no_elements}):
        (saved := SeriesResult(frames, summary, violations)).save(tmp_path, file_type)
        assert SeriesResult.load(tmp_path) == saved


@pytest.mark.parametrize("file_type", TYPES)
def test_pandas_reads_the_files_as_it_reads_the_output_writers(file_type, tmp_path):
    result().save(tmp_path, file_type)
    frame = {
        ".csv": lambda path: pd.read_csv(path, sep=";", index_col=0),
        ".json": pd.read_json,
        ".xlsx": lambda path: pd.read_excel(path, index_col=0),
    }[file_type](tmp_path / "res_bus" / f"vm_pu{file_type}")
    assert list(map(int, frame.columns)) == [3, 7] and list(frame.index) == [0, 1, 2]
    np.testing.assert_allclose(frame, VALUES, atol=1e-300)


def test_text_is_no_formula(tmp_path):
    result(STEPS["text"]).save(tmp_path)
    assert pd.read_csv(tmp_path / "summary.csv", sep=";").iloc[0, 0] == "'=1+1"
    result(STEPS["text"]).save(tmp_path, ".xlsx")
    cell = openpyxl.load_workbook(tmp_path / "summary.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_stale_files_go_and_others_stay(tmp_path):
    result(keys=[("res_bus", "vm_pu"), ("res_gen", "p_mw")]).save(tmp_path)
    (tmp_path / "res_bus/mine.csv").write_text("mine")
    result(keys=[]).save(tmp_path, ".json")
    assert files(tmp_path) == [MANIFEST, "res_bus/mine.csv", "summary.json", "violations.json"]
    assert not (tmp_path / "res_gen").exists()
    with pytest.raises(FileExistsError, match="mine"):
        result(keys=[("res_bus", "mine")]).save(tmp_path)
    assert (tmp_path / "res_bus/mine.csv").read_text() == "mine"
    with pytest.raises(ValueError, match="file_type"):
        result().save(tmp_path, ".p")


def test_an_interruption_at_any_move_leaves_the_earlier_save(tmp_path, monkeypatch):
    """A copy of the folder at that moment is what a kill leaves."""
    old = result(keys=[("res_bus", "vm_pu"), ("res_gen", "p_mw")])
    new = result(keys=[("res_bus", "vm_pu"), ("res_line", "i_ka")], scale=2)
    replace = os.replace
    for stop in itertools.count():
        folder, killed, calls = tmp_path / f"{stop}", tmp_path / f"killed{stop}", itertools.count()
        old.save(folder)
        before = files(folder)

        def failing(source, target, calls=calls, stop=stop, folder=folder, killed=killed):
            if next(calls) == stop:
                shutil.copytree(folder, killed)
                raise KeyboardInterrupt
            replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing)
            try:
                new.save(folder)
                break
            except KeyboardInterrupt:
                pass
        assert SeriesResult.load(folder) == old == SeriesResult.load(killed)
        assert files(folder) == before
        result(keys=[]).save(killed)
        assert files(killed) == [MANIFEST, "summary.csv", "violations.csv"]
    assert stop == 10 and SeriesResult.load(folder) == new


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "version 2, newer"),
        ({"format_version": "1"}, "no format version"),
        ({"axes": []}, "damaged"),
        ({"tables": {}}, "not listed"),
        ({"files": {"../summary.csv": ""}}, "inside the folder"),
        ({"files": {"/summary.csv": ""}}, "inside the folder"),
    ],
)
def test_a_wrong_manifest(change, cause, tmp_path):
    result().save(tmp_path)
    path = tmp_path / MANIFEST
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InvalidNet, match=cause):
        SeriesResult.load(tmp_path)


@pytest.mark.parametrize("name", [MANIFEST, "summary.csv", "res_bus/vm_pu.csv"])
def test_a_damaged_or_missing_file(name, tmp_path):
    result().save(tmp_path)
    (path := tmp_path / name).write_bytes(path.read_bytes()[:-5])
    with pytest.raises(InvalidNet, match=f"{path.name} is damaged"):
        SeriesResult.load(tmp_path)
    path.unlink()
    with pytest.raises(InvalidNet, match=f"{path.name} is missing"):
        SeriesResult.load(tmp_path)


@pytest.mark.skipif(os.name == "nt", reason="links need privileges")
def test_a_link_out_of_the_folder_is_not_followed(tmp_path):
    result().save(folder := tmp_path / "out")
    (folder / "res_bus").rename(tmp_path / "elsewhere")
    (folder / "res_bus").symlink_to(tmp_path / "elsewhere")
    for action in (SeriesResult.load, result(keys=[]).save):
        with pytest.raises(InvalidNet, match="link"):
            action(folder)
    assert files(tmp_path / "elsewhere") == ["vm_pu.csv"]


def test_format_version_1_still_loads():
    assert SeriesResult.load(Path(__file__).parent / "saved_version_1") == result(STEPS["zone"])


def test_csv_text_suits_a_spreadsheet_of_any_locale(tmp_path):
    saved = result(pd.Index(["Süd", "x,=2+2", "y"]))
    saved.save(tmp_path)
    text = (tmp_path / "summary.csv").read_text(encoding="utf-8")
    assert text.startswith("\ufeff") and "x,'=2+2" in text
    assert SeriesResult.load(tmp_path).summary.index.equals(saved.summary.index)
