"""Profiles from files."""

import datetime as dt
import random
from contextlib import suppress

import openpyxl
import pandapower.networks as pn
import pandas as pd
import pytest

from pp_cdf import InvalidNet, run_timeseries
from pp_cdf._command.profiles.read import read_profile_files

PLAIN = "step,0,1\n0,0.5,1.25\n1,0.75,2\n"
EXPECTED = {0: {0: 0.5, 1: 0.75}, 1: {0: 1.25, 1: 2}}


@pytest.fixture(scope="module")
def net():
    net = pn.case9()
    net.load["name"] = ["Süd", "twin", "twin"]
    return net


@pytest.fixture
def read(net, tmp_path):
    def read(content, name="load.p_mw.csv"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_profile_files([path], net)["load", "p_mw"]

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t"),
        "sep=;\n;0;1\r\n0;0,5;1,250\r\n1;0,75;2\r\n",
        "Zeit;SÜD;1\n0;0,5;1,25\n1;0,75;2".encode("latin-1"),
        'Loads, 2024\n\nstep,0,1\n,MW,MW\n0,"0,5","1,25"\n\n1,"0,75",2\nSource: meter\n',
        "step,load.Süd.p_mw [MW],load.1.p_mw\n0,0.5,1.25\n1,0.75,2\n",
        "load.0.p_mw,load.1.p_mw\n0.5,1.25\n0.75,2\n",
        "Su\u0308d;1\n0,5;1,25\n0,75;2\n",
        "0,1,time\n0.5,1.25,0\n0.75,2,1\n",
        "Version;1;2\nDate;2024-01-01\n;MW;MW\nstep;0;1\n;Farm;Mill\n0;0,5;1,25\n1;0,75;2\n",
        "A 20 kV feeder with 500 kW of PV, in MW\n" + PLAIN,
    ],
)
def test_files_as_people_save_them(content, read):
    assert read(content).to_dict() == EXPECTED


@pytest.mark.parametrize(
    "name", ["load_p_mw.csv", "load/p_mw.csv", "Load.P_MW.TXT", "load-p_mw (1).csv"]
)
def test_names_and_folders(name, read, net, tmp_path):
    assert read(PLAIN, name).to_dict() == EXPECTED
    assert read_profile_files([tmp_path], net)["load", "p_mw"].to_dict() == EXPECTED
    with pytest.raises(InvalidNet, match="second profile"):
        read_profile_files([tmp_path, tmp_path / name], net)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("01/02/2024", "13/02/2024", "2024-02-01"),
        ("01/02/24 1:00 PM", "01/13/24 1:00 PM", "2024-01-02 13:00"),
        ("01.02.2024 24:00", "02.02.2024 01:00", "2024-02-02"),
        ("1 Feb 2024", "2 Feb 2024", "2024-02-01"),
        ("2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00", "2024-10-27 00:00Z"),
        ("2024-01-01 01:00 UTC+1", "2024-01-01 02:00 UTC+1", "2024-01-01 00:00Z"),
        ("13.06.2024 00:00-01:00", "13.06.2024 01:00-02:00", "2024-06-13"),
        ("2024-06-13 04:00-05:00", "2024-06-13 05:00-05:00", "2024-06-13 09:00Z"),
        (
            "13.06.2024 00:00 - 13.06.2024 00:15",
            "13.06.2024 00:15 - 13.06.2024 00:30",
            "2024-06-13",
        ),
        ("13/06/99", "14/06/99", "1999-06-13"),
    ],
)
def test_dates(first, second, expected, read):
    assert read(f"time;0\n{first};1\n{second};2").index[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t;0\n0;1,234", "line 2, column 2.*may mean 1.234 or 1234"),
        ("t;0\n0;1.234\n1;0,5", "may mean"),
        ("t;0\n01/02/2024;1\n02/02/2024;1", "day or the month first"),
        ("t;0\n2024-01-01 01:00 IST;1", "time zone IST"),
        ("t;0\n;kW\n0;1", "'kW' is not the unit"),
        ("t;0 (kW)\n0;1", "'kW' is not the unit"),
        ("t;twin\n0;1", "give the index"),
        ("t;9\n0;1", "no load has"),
        ("t;0;1\n0;1;\n1;1;1", "value is missing"),
        ("t;0\n0;1\nTotal;1", "not a number, as the first step"),
        ("t,0\n0,1,5\n1,2,5", "no header"),
        ("0;1\n1;2", "header.*is missing"),
        ("t;0;time\n0;1;2", "'t' names no element and no step"),
        ("laod.0.p_mw;load.1.p_mw\n1;2", "'laod.0.p_mw'"),
        ("Sued;1\n1,5;2\n0,5;2", "values and no steps"),
        ("Load in kW\nt;0\n0;1", "a unit other than"),
        (";kW\ntime;0\n0;1", "'kW' is not the unit"),
        ("t;0\n;kilowatt\n0;1", "is not the unit"),
        ("t;0;1\nt0;-;-\nt1;1;2", "line 2.*not a number"),
        ("t;0;1\nnight;;\nday;1;2", "line 2.*value is missing"),
        ("t;0\nday;1\nTotal;1", "a sum and no step"),
        ("t;0\n24-06-13;1\n24-06-14;1", "year first or last"),
        ("t;0\n24/06/13;1\n24/06/14;1", "year first or last"),
        ("time;0;lod\n0;1;2", "no load has the index or name 'lod'"),
        ("t;0", "no steps"),
        ("1\n2", "no table"),
        pytest.param("0;" * 5_000_001, "5,000,000 cells", id="cells"),
    ],
)
def test_refusals_name_the_cause(content, cause, read):
    with pytest.raises(InvalidNet, match=cause):
        read(content)


def test_steps_in_two_columns_and_remarks(read):
    with pytest.warns(UserWarning, match="'Remarks' holds no profile"):
        frame = read(";Datum;Uhrzeit;0;Remarks\n0;13.06.2024;1:00 PM;1;ok\n1;14.06.2024;1:00 AM;2;")
    assert frame[0].to_dict() == {pd.Timestamp(2024, 6, 13, 13): 1, pd.Timestamp(2024, 6, 14, 1): 2}


def test_flags_as_words_are_no_row_of_units(net, tmp_path):
    (path := tmp_path / "a.csv").write_text("t,load.0.in_service\nnight,off\nnoon,on\nday,1\n")
    assert read_profile_files([path], net)["load", "in_service"][0].tolist() == [0, 1, 1]


def test_saved_results_among_the_profiles_are_not_read(read, net, tmp_path):
    run_timeseries(net, {("load", "scaling"): read(PLAIN)}, model="dc").save(tmp_path / "results")
    assert list(read_profile_files([tmp_path], net)) == [("load", "p_mw")]


def test_excels_day_numbers_give_a_warning(read):
    with pytest.warns(UserWarning, match="taken as numbers"):
        assert list(read("t;0\n45303;1").index) == [45303]


def test_a_huge_file_is_not_read(net, tmp_path):
    with (tmp_path / "load.p_mw.csv").open("wb") as file:
        file.truncate(65 * 2**20)
    with pytest.raises(InvalidNet, match="limit of 64 MB"):
        read_profile_files([tmp_path], net)


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("load.p_mw")
    for row in (["Loads"], ["time", "Süd", 1], [None, "MW", "MW"]):
        sheet.append(row)
    sheet.append([dt.datetime(2024, 1, 2), 0.5, "1,25"])
    book.save(path)
    return path


def test_a_workbook(net, tmp_path):
    with pytest.warns(UserWarning, match="hold no profile: Sheet"):
        frame = read_profile_files([workbook(tmp_path / "any.xlsx")], net)["load", "p_mw"]
    assert frame.loc["2024-01-02"].to_dict() == {0: 0.5, 1: 1.25}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_file_gives_data_or_invalid_net(read, tmp_path):
    rng = random.Random(1)
    samples = [
        (PLAIN.encode(), "load.p_mw.csv"),
        (b"t;load.0.p_mw\n;MW\n13/01/2024 00:15+01:00;0,5\n14/01/2024 00:30+01:00;1\n", "a.csv"),
        (b"t\t0\n00:15\t1\n00:30\t2\n", "load.p_mw.csv"),
        (workbook(tmp_path / "any.xlsx").read_bytes(), "a.xlsx"),
    ]
    pieces = [*(bytes([c]) for c in b'0129,;.:/-+"\n\t (\0\xff'), b"nan", b"1e999", b"9" * 30, b""]
    for _ in range(2000):
        content, name = rng.choice(samples)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content))
            content = content[:at] + rng.choice(pieces) + content[at + rng.randint(0, 2) :]
        with suppress(InvalidNet):
            assert read(content, name).notna().all(axis=None)
