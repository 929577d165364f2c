"""pandapower's JSON and workbooks, as people have them."""

import datetime
import json
import random
import time
from contextlib import suppress

import nets
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_cdf
from pp_cdf._core import files
from pp_cdf._pandapower.formats.files import from_excel, from_json, load_net, save_net

TABLES = ("bus", "line", "load", "ext_grid", "poly_cost")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    net, path = nets.limit(nets.feeder(3), 0.9), tmp_path_factory.mktemp("files") / "net.xlsx"
    net.bus["max_vm_pu"], net.line["max_loading_percent"] = 1.1, 80.0
    pp.to_excel(net, str(path))
    return path, pp.from_excel(str(path))


def edited(original, folder, edit):
    book = openpyxl.load_workbook(original[0])
    edit(book)
    book.save(folder / "edited.xlsx")
    return folder / "edited.xlsx"


def put(sheet, column, value, row=2):
    cell = sheet.cell(row, [cell.value for cell in sheet[1]].index(column) + 1)
    cell.value = value
    return cell


def titles(book):
    for sheet in book:
        sheet.insert_rows(1, 2)
        sheet["A1"], sheet["B1"] = "As of March", "name"
        sheet.cell(sheet.max_row + 2, 1, "Source: planning")


def offset(book):
    for sheet in book:
        sheet.insert_rows(1, 3)
        sheet.insert_cols(1, 2)
    book.create_sheet("Notes")["C3"] = "checked"
    book["bus"].title = "Bus "


def units(book, power="[MW]"):
    for name in ("load", "line"):
        book[name].insert_rows(2)
    put(book["load"], "p_mw", power)
    put(book["line"], "r_ohm_per_km", "Ω/km")
    put(book["bus"], "vn_kv", "Vn kV (kV)", row=1)
    book["bus"]["A1"] = "Index"


def typed(book):
    put(book["bus"], "max_vm_pu", " 1,1")
    put(book["bus"], "in_service", "TRUE ")
    book["bus"]["A3"] = "1"


@pytest.mark.parametrize("edit", [lambda _: None, titles, offset, units, typed])
def test_an_edited_workbook_gives_the_same_net(edit, original, tmp_path):
    net = from_excel(edited(original, tmp_path, edit))
    for name in TABLES:
        pd.testing.assert_frame_equal(net[name], original[1][name])
    assert net.std_types["line"] == original[1].std_types["line"] and net.f_hz == 50


def test_typed_cells_mean_what_they_say(original, tmp_path):
    def edit(book):
        for row, text in enumerate(["0,125", "1.234,5", "1,234.5"], 2):
            put(book["bus"], "vn_kv", text, row)
        put(book["load"], "in_service", "False")
        put(book["line"], "in_service", None)

    net = from_excel(edited(original, tmp_path, edit))
    assert list(net.bus.vn_kv[:3]) == [0.125, 1234.5, 1234.5]
    assert not net.load.in_service[0] and pd.isna(net.line.in_service[0])


def as_percent(book):
    put(book["line"], "max_loading_percent", 0.8).number_format = "0%"


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda b: put(b["bus"], "vn_kv", "1,234"), "bus, cell C2: .*may mean 1.234 or 1234"),
        (lambda b: (typed(b), put(b["bus"], "vn_kv", "1.234")), "cell C2: .*may mean"),
        (lambda b: put(b["bus"], "vn_kv", "20 kV"), "cell C2: .*not a number"),
        (lambda b: put(b["bus"], "vn_kv", datetime.date(2024, 1, 1)), "cell C2: .*not a number"),
        (lambda b: put(b["bus"], "vn_kv", "=10*2"), "cell C2: the formula has no value"),
        (lambda b: put(b["bus"], "in_service", "maybe"), "True or False"),
        (lambda b: put(b["load"], "bus", 1.5), "load, cell C2: .*whole number"),
        (lambda b: units(b, "kW"), "load, cell D2: 'kW' is not the unit of p_mw"),
        (lambda b: put(b["bus"], "type", "vn_kv", row=1), "cell D1: .*twice"),
        (lambda b: b["bus"].delete_cols(1), "cell A1: the index is missing"),
        (lambda b: setattr(b["bus"]["A3"], "value", None), "cell A3: the index is missing"),
        (lambda b: b["bus"].delete_rows(1), "bus, cell A1: no header"),
        (lambda b: b.remove(b["parameters"]), "sheet parameters.*missing"),
        (as_percent, "line, cell .2: .*80%"),
    ],
)
def test_a_doubtful_cell_is_named(edit, message, original, tmp_path):
    with pytest.raises(pp_cdf.InvalidNet, match=message):
        from_excel(edited(original, tmp_path, edit))


def test_the_cells_of_a_workbook_are_limited(original, monkeypatch):
    monkeypatch.setattr(files, "MAX_CELLS", 50)
    with pytest.raises(pp_cdf.InvalidNet, match="limit of 50 cells"):
        from_excel(original[0])


def test_any_edit_gives_a_net_or_names_the_sheet(original, tmp_path):
    chance, start = random.Random(3), time.process_time()
    values = [None, "x", "1,5", "name", -1, 1e300, True, "#N/A", "kW", datetime.time(1)]

    def edit(book):
        for _ in range(3):
            sheet = book[chance.choice(TABLES)]
            sheet.cell(chance.randint(1, 4), chance.randint(1, 9)).value = chance.choice(values)

    for _ in range(15):
        try:
            assert len(from_excel(edited(original, tmp_path, edit)).bus)
        except pp_cdf.InvalidNet as error:
            assert ": sheet " in str(error)
    assert time.process_time() - start < 30


def version_1(wrapped):
    """Version 1 has kW and negative generation. Its later releases wrap each table."""
    net = {"version": 1.6 if wrapped else 1.4, "f_hz": 50, "sn_kva": 1000, "name": "old"}
    on = {"name": None, "type": None, "in_service": True}
    line = {"length_km": 1, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "c_nf_per_km": 0}
    rating = {"max_i_ka": 1, "df": 1, "parallel": 1, "std_type": None}
    for name, rows in {
        "bus": [on | {"vn_kv": 20, "type": "b", "zone": None}] * 2,
        "ext_grid": [on | {"bus": 0, "vm_pu": 1, "va_degree": 0}],
        "load": [on | {"bus": 1, "p_kw": "800", "q_kvar": 300, "scaling": 1}],
        "sgen": [on | {"bus": 1, "p_kw": -100, "q_kvar": 0, "scaling": 1}],
        "gen": [on | {"bus": 1, "p_kw": 0, "vm_pu": 1, "scaling": 1, "in_service": False}],
        "line": [on | {"from_bus": 0, "to_bus": 1} | line | rating],
    }.items():
        text = pd.DataFrame(rows).to_json(orient="columns")
        frame = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "columns"}
        net[name] = frame | {"_object": text} if wrapped else json.loads(text)
    return net


@pytest.mark.parametrize("wrapped", [False, True])
def test_json_of_version_1(wrapped, tmp_path):
    (tmp_path / "old.json").write_text(json.dumps(version_1(wrapped)))
    net = load_net(str(tmp_path / "old.json"))
    pp_cdf.runopp(net)
    losses = 0.2 * (0.7**2 + 0.3**2) / 20**2
    assert net.res_ext_grid.p_mw[0] == pytest.approx(0.7 + losses, abs=1e-5)


def test_an_edited_workbook_of_version_1(tmp_path):
    net, path = version_1(wrapped=False), tmp_path / "old.xlsx"
    parameters = {name: net.pop(name) for name in ("version", "f_hz", "sn_kva", "name")}
    net["parameters"] = {"parameter": parameters}
    net["bus_geodata"] = {"x": {0: 1, 1: 3}, "y": {0: 2, 1: 4}}
    net["line_geodata"] = {"x0": {0: 1}, "y0": {0: 2}, "x1": {0: 3}, "y1": {0: 4}}
    with pd.ExcelWriter(path) as writer:
        for name, columns in net.items():
            pd.DataFrame(columns).to_excel(writer, sheet_name=name, startrow=2)
    net = from_excel(path)
    assert (net.load.p_mw[0], net.sgen.p_mw[0]) == (0.8, 0.1)
    assert json.loads(net.line.geo[0])["coordinates"] == [[1, 2], [3, 4]]
    assert json.loads(net.bus.geo[1])["coordinates"] == [3, 4]


def test_a_column_that_was_saved_whole_takes_a_fraction(tmp_path):
    net = nets.feeder()
    net.load["p_mw"] = 1
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    path = edited([tmp_path / "net.xlsx"], tmp_path, lambda book: put(book["load"], "p_mw", 1.5))
    assert from_excel(path).load.p_mw[0] == 1.5


def as_text(net):
    content = json.loads(pp.to_json(net))
    for name in TABLES:
        table = json.loads(content["_object"][name]["_object"])
        table["index"] = list(map(str, table["index"]))
        table["data"] = [[c if c is None else str(c) for c in row] for row in table["data"]]
        content["_object"][name]["_object"] = json.dumps(table)
    content["_object"]["f_hz"] = "60"
    return json.dumps(content)


def test_numbers_and_flags_as_text_in_json(tmp_path):
    net, path = nets.feeder(3), tmp_path / "net.json"
    net.line.loc[0, "in_service"], net.bus["name"] = False, "007"
    path.write_text(as_text(net))
    found, expected = from_json(path), pp.from_json_string(pp.to_json(net))
    for name in TABLES:
        pd.testing.assert_frame_equal(found[name], expected[name])
    assert found.f_hz == 60
    net.bus["vn_kv"] = "1,234"
    path.write_text(as_text(net))
    with pytest.raises(pp_cdf.InvalidNet, match="bus, index 0, column vn_kv: '1,234' may mean"):
        from_json(path)


def test_any_json_gives_a_net_or_is_refused(tmp_path):
    chance, sound, path = random.Random(4), json.dumps(version_1(True)), tmp_path / "net.json"
    for _ in range(40):
        at = chance.randrange(len(sound))
        path.write_text(sound[:at] + chance.choice([*'{["1x,', "[" * 9999]) + sound[at + 1 :])
        with suppress(pp_cdf.InvalidNet):
            assert isinstance(from_json(path), pp.pandapowerNet)


@pytest.mark.parametrize("name", ["a.m", "a.MAT", "a.raw", "a.json"])
def test_other_formats_are_left_to_from_mpc(name, tmp_path):
    (tmp_path / name).write_text('{"baseMVA": 1}')
    assert load_net(str(tmp_path / name)) is None


def rename(sheet, column, header):
    put(sheet, column, header, row=1)


def test_headers_as_people_spell_them(original, tmp_path):
    def edit(book):
        rename(book["line"], "max_loading_percent", "Max. loading %")
        rename(book["poly_cost"], "cp1_eur_per_mw", "cp1_eur_per_mw [€/MWh]")

    net = from_excel(edited(original, tmp_path, edit))
    assert net.line.max_loading_percent[0] == 80 and net.poly_cost.cp1_eur_per_mw[0] == 10
    with pytest.warns(UserWarning, match="lost its column max_loading_percent"):
        from_excel(
            edited(original, tmp_path, lambda b: rename(b["line"], "max_loading_percent", "limit"))
        )


def title_in_kw(book):
    book["load"].insert_rows(1)
    book["load"]["A1"] = "Loads in kW"


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda book: setattr(book["load"], "title", "Loads"), "sheet Loads: name it load"),
        (lambda book: setattr(book["load"], "title", "load (2)"), "name it load"),
        (
            lambda b: rename(b["poly_cost"], "cp1_eur_per_mw", "cp1_eur_per_mw [ct/MW]"),
            "not the unit",
        ),
        (title_in_kw, "sheet load, cell A1"),
    ],
)
def test_an_edit_that_would_lose_or_scale_data_is_refused(original, tmp_path, edit, cause):
    with pytest.raises(pp_cdf.InvalidNet, match=cause):
        from_excel(edited(original, tmp_path, edit))


def test_a_workbook_may_end_in_capitals(original, tmp_path):
    save_net(original[1], tmp_path / "NET.XLSX")
    assert from_excel(tmp_path / "NET.XLSX").load.p_mw[0] == 2
