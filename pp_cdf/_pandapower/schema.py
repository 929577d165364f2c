"""Which tables and columns of a net are read."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Schema:
    """The columns of one element table."""

    buses: tuple[str, ...]
    required: tuple[str, ...] = ()  # finite in every element in service
    positive: tuple[str, ...] = ()  # likewise, and above zero
    defaults: dict[str, float] = field(default_factory=dict)  # if empty or missing


def _each(pattern: str, *parts: str) -> tuple[str, ...]:
    return tuple(pattern.format(part) for part in parts)


_WINDINGS = ("hv", "mv", "lv")
_AT_BUS = ("bus",)
_ENDS = ("from_bus", "to_bus")
_PHASES = (*_each("p_{}_mw", *"abc"), *_each("q_{}_mvar", *"abc"))
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
_THYRISTORS = ("x_cvar_ohm", "thyristor_firing_angle_degree")
_SCALED = {"scaling": 1.0}
_RATED = {"df": 1.0, "parallel": 1.0}

SCHEMAS = {
    "bus": Schema((), positive=("vn_kv",)),
    "line": Schema(
        _ENDS,
        ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
        defaults={"g_us_per_km": 0.0, **_RATED},
    ),
    "trafo": Schema(
        ("hv_bus", "lv_bus"),
        ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
        ("sn_mva", "vn_hv_kv", "vn_lv_kv"),
        {
            "shift_degree": 0.0,
            "leakage_resistance_ratio_hv": 0.5,
            "leakage_reactance_ratio_hv": 0.5,
            **_RATED,
        },
    ),
    "trafo3w": Schema(
        _each("{}_bus", *_WINDINGS),
        (
            *_each("vk_{}_percent", *_WINDINGS),
            *_each("vkr_{}_percent", *_WINDINGS),
            "pfe_kw",
            "i0_percent",
        ),
        (*_each("sn_{}_mva", *_WINDINGS), *_each("vn_{}_kv", *_WINDINGS)),
        {"shift_mv_degree": 0.0, "shift_lv_degree": 0.0},
    ),
    "impedance": Schema(
        _ENDS,
        _each("{}_pu", "rft", "xft", "rtf", "xtf"),
        ("sn_mva",),
        dict.fromkeys(_each("{}_pu", "gf", "bf", "gt", "bt"), 0.0),
    ),
    "switch": Schema(_AT_BUS, defaults={"z_ohm": 0.0}),
    "xward": Schema(_AT_BUS, (*_WARD, "r_ohm", "x_ohm"), ("vm_pu",)),
    "ward": Schema(_AT_BUS, _WARD),
    "shunt": Schema(_AT_BUS, ("p_mw", "q_mvar", "step")),
    "motor": Schema(
        _AT_BUS, ("pn_mech_mw", "loading_percent"), ("cos_phi", "efficiency_percent"), _SCALED
    ),
    "asymmetric_load": Schema(_AT_BUS, _PHASES, defaults=_SCALED),
    "asymmetric_sgen": Schema(_AT_BUS, _PHASES, defaults=_SCALED),
    "ext_grid": Schema(_AT_BUS, ("va_degree",), ("vm_pu",)),
    "gen": Schema(_AT_BUS, defaults=_SCALED),
    "sgen": Schema(_AT_BUS, defaults=_SCALED),
    "load": Schema(_AT_BUS, defaults=_SCALED),
    "storage": Schema(_AT_BUS, defaults=_SCALED),
    "dcline": Schema(_ENDS, ("loss_percent", "loss_mw")),
    "svc": Schema(_AT_BUS, _THYRISTORS, ("x_l_ohm",)),
    "tcsc": Schema(_ENDS, _THYRISTORS, ("x_l_ohm",)),
    "ssc": Schema(_AT_BUS, ("r_ohm", "x_ohm")),
    "vsc": Schema(_AT_BUS, ("r_ohm", "x_ohm", "r_dc_ohm", *_each("control_value_{}", "ac", "dc"))),
    "bus_dc": Schema((), positive=("vn_kv",)),
    "line_dc": Schema((), positive=("length_km", "r_ohm_per_km"), defaults=_RATED),
}

#: Tables of elements that can be dispatched, and the sign of their power as an injection.
UNIT_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
#: Tables that pandapower's conversion turns into branches.
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "xward", "switch", "tcsc")
#: Tables of devices that regulate by power electronics.
DEVICE_TABLES = ("svc", "ssc", "tcsc", "vsc", "bus_dc", "line_dc")
#: For each branch table, its terminals: the name in result columns, which of the element's
#: branches has the terminal, and at which end.
TERMINALS = {
    "line": (("from", 0, 0), ("to", 0, 1)),
    "trafo": (("hv", 0, 0), ("lv", 0, 1)),
    "trafo3w": (("hv", 0, 0), ("mv", 1, 1), ("lv", 2, 1)),
    "impedance": (("from", 0, 0), ("to", 0, 1)),
}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
UNSUPPORTED = ("vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "load_dc", "source_dc")


def _ranges(*quantities: str) -> tuple[str, ...]:
    return (*_each("min_{}", *quantities), *_each("max_{}", *quantities))


_INVERTER = (
    *_ranges("p_mw", "q_mvar"),
    "controllable",
    "max_ramp_mw_per_h",
    "max_s_mva",
    "min_power_factor",
    "fixed_power_factor",
)
_BRANCH_LIMITS = ("max_loading_percent", *_ranges("va_diff_degree"))
#: Columns that are read if a table has them, and that a profile may add.
OPTIONAL_COLUMNS = {
    "bus": (*_ranges("vm_pu"), "target_vm_pu"),
    **dict.fromkeys(("line", "trafo", "impedance"), _BRANCH_LIMITS),
    "trafo3w": ("max_loading_percent",),
    "ext_grid": (*_ranges("p_mw", "q_mvar"), "controllable", "max_ramp_mw_per_h"),
    "gen": (*_INVERTER, *_ranges("vm_pu")),
    **dict.fromkeys(("sgen", "load"), _INVERTER),
    "storage": (*_INVERTER, "charge_efficiency", "discharge_efficiency"),
    "dcline": ("min_p_mw",),
    "bus_dc": _ranges("vm_pu"),
    "line_dc": ("max_loading_percent",),
}
_NMINUS1_LOADING = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")
#: Each table, a limit's usual column, and those that replace it after an outage.
NMINUS1_COLUMNS = (
    *(("bus", f"{end}_vm_pu", (f"{end}_vm_nminus1_pu",)) for end in ("min", "max")),
    *((table, "max_loading_percent", _NMINUS1_LOADING) for table in TERMINALS),
)
for _table, _, _columns in NMINUS1_COLUMNS:
    OPTIONAL_COLUMNS[_table] += _columns
