"""Steps across a change of the clocks, and steps in several columns."""

import json
import warnings

import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_cdf
from pp_cdf import InvalidNet, SeriesResult
from pp_cdf._command.main import main
from pp_cdf._command.profiles.read import read_profile_files
from pp_cdf._pandapower.tables import Tables
from pp_cdf._studies.over_time.profiles import read_profiles

KEY = ("load", "p_mw")
AUTUMN = pd.date_range("2024-10-26 22:00Z", periods=6, freq="h").tz_convert("Europe/Berlin")
QUARTERS = pd.date_range(AUTUMN[0], AUTUMN[-1], freq="15min")
SPRING = pd.date_range("2024-03-30 23:00Z", periods=4, freq="h").tz_convert("Europe/Berlin")


@pytest.fixture(scope="module")
def net():
    """Its cost for an hour is its load, but for the small losses."""
    net = pp.create_empty_network()
    first, second = pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, first)
    pp.create_line_from_parameters(
        net, first, second, 0.01, 0.1, 0.1, 0, 1, max_loading_percent=100
    )
    pp.create_load(net, second, 1.0, name="Town")
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    return net


def lines(header, steps):
    return [f"{header},Town", *(f"{step},{row + 1}" for row, step in enumerate(steps))]


def frame(steps):
    return pd.DataFrame({0: range(1, len(steps) + 1)}, steps, dtype=float)


def checked_steps(net, profiles, wanted=None):
    checked = read_profiles(Tables(net), profiles, wanted)
    assert (checked.parts[0].values[1:] > checked.parts[0].values[:-1]).all()
    return list(checked.steps)


@pytest.fixture
def read(net, tmp_path):
    def read(header, steps, save=str.encode):
        (path := tmp_path / "load.p_mw.csv").write_bytes(save("\n".join(lines(header, steps))))
        return checked_steps(net, read_profile_files([path], net))

    return read


@pytest.mark.parametrize("times", [AUTUMN, QUARTERS, QUARTERS[::-1]], ids=["h", "15min", "back"])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y-%m-%d %H:%M"),
        ("time", "%Y-%m-%dT%H:%M%z"),
        ("time", "%d.%m.%Y %H:%M %Z"),
        ("Date,Time", "%m/%d/%Y,%I:%M %p"),
        ("Year,Month,Day,Hour,Minute", "%Y,%b,%d,%H,%M"),
        ("Jahr,Monat,Tag,Uhrzeit", "%Y,%m,%d,%H:%M"),
    ],
)
def test_both_passes_of_the_autumn_hour_are_steps(times, header, form, read):
    assert read(header, times.strftime(form)) == list(times)


@pytest.mark.parametrize(
    ("day", "clocks", "first"),
    [
        ("2023-10-29", "00:00 01:00 01:00 02:00", "2023-10-28 23:00Z"),  # Britain
        ("2021-11-07", "00:00 01:00 01:00 02:00", "2021-11-07 04:00Z"),  # New York
        ("2021-11-07", "01:00 02:00 02:00 03:00", "2021-11-07 05:00Z"),  # labels end their hours
        ("2024-04-07", "01:00 02:00 02:00 03:00", "2024-04-06 14:00Z"),  # Sydney
        ("2024-10-27", "01:00 2A:00 2B:00 03:00", "2024-10-26 23:00Z"),
        ("2024-10-27", "01:00 02:00A 02:00B 03:00", "2024-10-26 23:00Z"),
    ],
)
def test_other_clocks(day, clocks, first, read):
    steps = read("time", [f"{day} {clock}" for clock in clocks.split()])
    assert steps == list(pd.date_range(first, periods=4, freq="h"))


@pytest.mark.parametrize(
    ("day", "clocks", "cause"),
    [
        ("2024-10-20 ", "01:00 02:00 02:00 03:00", "line 4.*02:00:00 is there twice"),
        ("2024-10-27 ", "06:00 07:00 07:00 08:00", "line 4.*07:00:00 is there twice"),
        ("2024-10-27 ", "01:00 02:00 02:00 02:00 03:00", "line 5.*twice"),
        ("2024-10-27 ", "01:00 02:00 02:00 03:00 04:00 04:00", "line 7.*04:00:00 is there twice"),
        ("2024-10-27 ", "02:00 02:15 02:15 02:30 02:45 03:00", "line 4.*in full"),
        ("2024-10-27 ", "01:30 02:00 02:00 02:30 02:30 03:00", "order of time"),
        ("2024-10-27 ", "01:00+02:00 02:00+02:00 02:00+02:00", "line 4.*twice$"),
        ("", "01:00 02:00 02:00 03:00", "with its date"),
    ],
)
def test_a_real_duplicate_is_refused(day, clocks, cause, read):
    with pytest.raises(InvalidNet, match=cause):
        read("time", [day + clock for clock in clocks.split()])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.upper().replace(",", ";").replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.lower().replace(",", "\t").replace("\n", "\r").encode("utf-8-sig"),
        lambda text: f"Süd\nYear,2020\n{text}".replace(",", "|").encode("latin-1"),
    ],
)
def test_other_ways_to_save(save, read):
    days = [f"2020,Feb,{day},{period}" for day in (28, 29) for period in range(1, 25)]
    hours = pd.date_range("2020-02-28", periods=48, freq="h")
    assert read("Year,Month,Day,Period", days, save) == list(hours)
    assert read("time", AUTUMN.strftime("%Y-%m-%dT%H:%M %Z"), save) == list(AUTUMN)


@pytest.mark.parametrize(
    ("header", "steps", "last"),
    [
        ("Year,Month,Day,Period", "2020,1,1,1 2020,1,1,288 2020,1,2,2", "2020-01-02 00:05:00"),
        ("Year,Month,Day,Period", "2020,1,1,1 2020,1,1,2", "2020-01-01 period 2"),
        ("Date,Period", "2024-10-26,1 2024-10-26,48 2024-10-27,50", "2024-10-27 period 50"),
        ("Date,Settlement Period", "13.1.2024,1 13.1.2024,48 14.1.2024,2", "2024-01-14 00:30:00"),
        ("Date,Hour Ending", "2024-01-01,23 2024-01-01,24", "2024-01-02 00:00:00"),
        ("Date,Hour", "2024-10-27,25 2024-10-28,1", "2024-10-28 hour 1"),
        ("Date,Hour,Interval", "2024-01-01,1,12 2024-01-01,2,1", "2024-01-01 hour 2 period 1"),
        ("Date,Time", "2024-01-01,00:00-00:15 2024-01-01,00:15-00:30", "2024-01-01 00:15:00"),
        ("Date,Time", "2024-10-27,02:00+02:00 2024-10-27,02:00+01:00", "2024-10-27 02:00+01:00"),
        (",Hour,Day,Month,Year", "0,0,2,1,2020 1,1,2,1,2020", "2020-01-02 01:00:00"),
        ("Year,Month,Day", "2020,1,31 2020,2,1", "2020-02-01 00:00:00"),
        ("Month,Day,Hour", "1,1,24 1,2,1", "month 1 day 2 hour 1"),
        ("Day,Time", "1,23:00 2,00:00", "day 2 00:00"),
        ("time,Hour", "2024-01-01T00:30,0 2024-01-01T01:00,1", "2024-01-01 01:00:00"),
        ("Period", "1 2", "2"),
        ("step,Day", "0,Mon 1,Mon", "1"),
    ],
)
def test_steps_in_several_columns(header, steps, last, read):
    assert str(read(header, steps.split())[-1]) == last


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ("2021,2,28,1 2021,2,29,1", "line 3, column 3.*no day 29 in month 2 of 2021"),
        ("2021,2,28,1 2021,2,28,1", "line 3.*2021-02-28 period 1 is there twice"),
        ("2021,2,28,1 2021,,28,2", "line 3, column 2.*missing"),
    ],
)
def test_faults_in_several_columns(steps, cause, read):
    with pytest.raises(InvalidNet, match=cause):
        read("Year,Month,Day,Period", steps.split())


def test_the_steps_may_follow_the_values(net, tmp_path):
    (path := tmp_path / "load.p_mw.csv").write_text("Town,Day,Month,Year\n1,2,3,2020\n")
    assert read_profile_files([path], net)[KEY][0].to_dict() == {pd.Timestamp(2020, 3, 2): 1}


def test_the_command_on_a_workbook(net, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "Town"])
    for row, time in enumerate(AUTUMN):
        book.active.append([time.date(), time.time(), row + 1])
    book.save("load.p_mw.xlsx")
    pp.to_json(net, "net.json")
    assert main(["net.json", "--profiles", "load.p_mw.xlsx", "-o", "out", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    costs = {row["step"]: row["cost"] for row in report["summary"]}
    assert costs["2024-10-27 02:00:00+02:00"] == pytest.approx(3, abs=1e-3)
    assert costs["2024-10-27 02:00:00+01:00"] == pytest.approx(4, abs=1e-3)
    assert "Europe/Berlin" in report["warnings"][0]
    assert list(SeriesResult.load("out").summary.index) == list(AUTUMN)


@pytest.mark.parametrize(
    "labels",
    [
        QUARTERS.tz_localize(None),
        QUARTERS.tz_localize(None).to_period("15min"),
        QUARTERS.strftime("%d.%m.%Y %H:%M"),
        QUARTERS.strftime("%Y-%m-%d %H:%M"),
    ],
)
def test_frames_in_local_time(labels, net):
    profiles = {KEY: frame(labels)}
    assert checked_steps(net, profiles) == list(QUARTERS)
    assert checked_steps(net, profiles, labels[4:]) == list(QUARTERS[4:])
    assert checked_steps(net, profiles, QUARTERS[12:14]) == list(QUARTERS[12:14])
    with pytest.raises(InvalidNet, match="twice"):
        checked_steps(net, {KEY: frame(labels[[0, 1, 1, 2]])})


def test_frames_with_calendar_columns(net):
    hours = pd.date_range("2020-12-31", periods=26, freq="h")
    table = frame(range(26)).assign(Year=hours.year, Month=hours.month, Day=hours.day)
    table["Period"] = hours.hour + 1
    assert checked_steps(net, {KEY: table}) == list(hours)
    assert checked_steps(net, {KEY: table.set_index("Year")}) == list(hours)
    local = AUTUMN.tz_localize(None)
    levels = pd.MultiIndex.from_arrays([local.normalize(), local.hour], names=["Date", "Hour"])
    assert checked_steps(net, {KEY: frame(levels)}) == list(AUTUMN)
    with pytest.raises(InvalidNet, match="row 3, the day is missing"):
        checked_steps(net, {KEY: table.assign(Day=table["Day"].drop(3))})


@pytest.mark.parametrize("file_type", [".csv", ".json", ".xlsx"])
def test_coupled_steps_keep_their_length_in_autumn(file_type, net, tmp_path):
    with pytest.warns(UserWarning) as caught:
        out = pp_cdf.run_multiperiod(net, {KEY: frame(AUTUMN.tz_localize(None))}, model="dc")
    assert ["Europe/Berlin" in str(note.message) for note in caught] == [True]
    out.save(tmp_path, file_type)
    costs = SeriesResult.load(tmp_path).summary["cost"]
    assert costs.to_dict() == pytest.approx(dict(zip(AUTUMN, range(1, 7), strict=True)), abs=1e-5)


def test_the_hour_that_spring_skips_is_no_gap(net):
    local = SPRING.tz_localize(None)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        out = pp_cdf.run_multiperiod(net, {KEY: frame(local)}, model="dc")
    assert out.summary.index.equals(local)
    with pytest.warns(UserWarning, match="03:00:00 comes 2 h after"):
        pp_cdf.run_multiperiod(net, {KEY: frame(local + pd.Timedelta(days=1))}, model="dc")


def test_hosting_capacity_names_the_pass_that_limits_it(net):
    demand = pd.DataFrame({0: [1.0, 1, 2, 3, 1, 1]}, AUTUMN.tz_localize(None))
    with pytest.warns(UserWarning, match="Europe/Berlin"):
        capacity = pp_cdf.hosting_capacity(net, [1], "load", profiles={KEY: demand})
    assert capacity["step"][1] == pd.Timestamp("2024-10-27 01:00Z")
