"""The command `pp-cdf`. Heavy imports wait until the arguments are known to be good."""

import argparse
import importlib.util
import json
import logging
import math
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pp_cdf

EXIT_CODES = {
    "solved": 0,
    "invalid": 3,
    "infeasible": 4,
    "failed": 5,
    "unwritable": 6,
    "interrupted": 130,
}

_ROWS_SHOWN = 5
_EPILOG = """exit codes:
  0 solved, 2 wrong arguments, 3 invalid input, 4 proven infeasible, 5 no answer found,
  6 output not written, 130 interrupted

example:
  pp-cdf case118 --output solved.json"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pp-cdf",
        description="Solve the optimal power flow of a net, with a proven bound or a reason.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "net",
        metavar="NET",
        help=(
            "a pandapower .json or .xlsx file, a MATPOWER .m or PowerModels .json file, or the "
            "name of a net in pandapower.networks"
        ),
    )
    add(
        "--model",
        choices=("ac", "cdf", "soc", "df"),
        default="ac",
        help="the equations that the result satisfies (default: ac)",
    )
    add(
        "--solver",
        choices=("auto", "gurobi", "clarabel"),
        help="the conic solver (default: PP_CDF_SOLVER, or auto)",
    )
    add(
        "--objective",
        choices=("cost", "none", "losses", "curtailment", "voltage_deviation", "redispatch"),
        default="cost",
        help="what to minimise (default: cost)",
    )
    add(
        "--flow-limit",
        choices=("current", "apparent"),
        help=(
            "what ratings bound (default: apparent for MATPOWER and PowerModels files, else "
            "current)"
        ),
    )
    add(
        "--soft-limits",
        action="store_true",
        help="return the least-violating dispatch if none meets the limits",
    )
    add("--taps", action="store_true", help="optimise ratio tap changers")
    add("--shunt-steps", action="store_true", help="optimise the steps of shunts")
    add(
        "--no-tighten",
        dest="tighten",
        action="store_false",
        help="use the paper's relaxations without added inequalities",
    )
    add("--time-limit", type=float, metavar="SECONDS", help="give up after this long")
    add(
        "-o",
        "--output",
        "--save",
        type=Path,
        metavar="FILE",
        help="save the solved net as .json or .xlsx",
    )
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="save a map and a voltage profile as .png, .svg or .pdf",
    )
    add("--json", action="store_true", help="print the outcome as one JSON object")
    add("-v", "--verbose", action="store_true", help="log each stage to standard error")
    add("--version", action="version", version=f"%(prog)s {pp_cdf.__version__}")
    return parser


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    given = parser.parse_args(argv)
    if given.time_limit is not None and not given.time_limit > 0:
        parser.error("--time-limit must be positive")
    outputs: list[tuple[Path | None, dict[str, tuple[str, ...]]]] = [
        (given.output, {".json": (), ".xlsx": ("openpyxl", "xlsxwriter")}),
        (given.plot, dict.fromkeys((".png", ".svg", ".pdf"), ("matplotlib",))),
    ]
    for path, needs in outputs:
        if path is not None:
            if path.suffix.lower() not in needs:
                parser.error(f"{path}: the name must end in {' or '.join(needs)}")
            if missing := [
                name for name in needs[path.suffix.lower()] if not importlib.util.find_spec(name)
            ]:
                parser.error(f"writing {path} needs: pip install {' '.join(missing)}")
    return given


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    given = _arguments(argv)
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
            warnings.simplefilter("always", UserWarning)
            report, text = _run(given)
        notes = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    except KeyboardInterrupt:
        report, text = {"status": "interrupted", "message": "interrupted"}, "interrupted"
    if given.json:
        print(json.dumps(_finite(report | {"warnings": notes}), indent=2, default=str))
    else:
        for note in notes:
            print(f"warning: {note}", file=sys.stderr)
        stream = sys.stdout if report["status"] == "solved" else sys.stderr
        print(
            text.encode(stream.encoding or "utf-8", "replace").decode(stream.encoding or "utf-8"),
            file=stream,
        )
    return EXIT_CODES[report["status"]]


def _run(given: argparse.Namespace) -> tuple[dict[str, Any], str]:
    from pp_cdf._pandapower.files import load_net, save_net
    from pp_cdf._result import FIGURES

    names = (
        "model",
        "solver",
        "objective",
        "soft_limits",
        "taps",
        "shunt_steps",
        "tighten",
        "time_limit",
        "verbose",
    )
    try:
        net = load_net(given.net)
        # A saved result remembers what its ratings meant.
        in_mva = net is None or "apparent" in list(net.get("res_opf", {}).get("flow_limit", ()))
        net = pp_cdf.from_mpc(given.net) if net is None else net
        flow_limit = given.flow_limit or ("apparent" if in_mva else "current")
        result = pp_cdf.runopp(
            net, flow_limit=flow_limit, **{name: getattr(given, name) for name in names}
        )
    except (ValueError, OSError) as error:
        faults = error.faults.to_dict("records") if isinstance(error, pp_cdf.InvalidNet) else []
        return {
            "status": "invalid",
            "message": str(error),
            "faults": faults,
        }, f"invalid input: {error}"
    except (pp_cdf.OPFInfeasible, pp_cdf.SolverFailed) as error:
        status = "infeasible" if isinstance(error, pp_cdf.OPFInfeasible) else "failed"
        details = {
            "lower_bound": getattr(error, "lower_bound", None),
            "violations": error.violations.to_dict("records"),
        }
        text = str(error).replace("The error's `violations` lists", "--json lists")
        return {"status": status, "message": str(error), **details}, f"{status}: {text}"

    report = {"status": "solved"} | {
        name: getattr(result, name) for name in (*FIGURES, "terms", "timings")
    }
    report |= {name: getattr(result, name).to_dict("records") for name in ("binding", "violations")}
    try:
        if given.output:
            save_net(net, given.output)
        if given.plot:
            _save_plot(net, result, given.plot)
    except OSError as error:
        return report | {
            "status": "unwritable",
            "message": str(error),
        }, f"solved, but cannot write: {error}"
    return report, _summary(given.net, net, result)


def _summary(name: str, net: Any, result: Any) -> str:
    vm = net.res_bus["vm_pu"]
    lines = [f"{name}: solved in {result.timings['total']:.2f} s", *repr(result).splitlines()[1:]]
    lines.append(f"  {'voltage':12}{vm.min():.4f} to {vm.max():.4f} pu")
    for title, table in (
        ("dearest binding", result.binding),
        ("largest violated", result.violations),
    ):
        if len(table):
            lines += [
                "",
                f"{title} limits:",
                table.head(_ROWS_SHOWN)
                .fillna({"name": ""})
                .to_string(index=False, float_format="{:.6g}".format),
            ]
    return "\n".join(lines)


def _save_plot(net: Any, result: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    from pp_cdf import plot

    figure = Figure(figsize=(14, 6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    plot.network_map(net, result, ax=left)
    plot.voltage_profile(net, ax=right)
    figure.savefig(path, dpi=120)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
