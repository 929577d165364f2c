"""The command's arguments."""

import argparse
import importlib.util
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pp_cdf

#: The arguments that go to `runopp` as they are.
KEYWORDS = (
    "model", "solver", "objective", "soft_limits", "taps", "shunt_steps", "tighten", "time_limit",
    "verbose", "target_gap", "nminus1_cases", "run_control",
)  # fmt: skip
_AddArgument = Callable[..., argparse.Action]
_EPILOG = """exit codes:
  0 solved, 2 wrong arguments, 3 invalid input, 4 proven infeasible, 5 no answer found,
  6 output not written, 130 interrupted

examples:
  pp-cdf case118 --output solved.json
  pp-cdf grid.json --profiles load.p_mw.csv --output results
  pp-cdf case33bw --hosting --buses 17 32"""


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
            "a pandapower .json or .xlsx file, a MATPOWER .m or .mat, PSS/E .raw or PowerModels "
            ".json file, or the name of a net in pandapower.networks"
        ),
    )
    _add_problem(add)
    _add_decisions(add)
    _add_search(add)
    _add_outputs(add)
    add("--version", action="version", version=f"%(prog)s {pp_cdf.__version__}")
    _add_studies(parser)
    return parser


def _add_problem(add: _AddArgument) -> None:
    add(
        "--model",
        choices=("ac", "cdf", "soc", "df", "dc"),
        help="the equations that the result satisfies (default: ac)",
    )
    add(
        "--objective",
        choices=("cost", "none", "losses", "curtailment", "voltage_deviation", "redispatch"),
        help="what to minimise (default: cost, or losses with --reconfigure)",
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
    add(
        "--nminus1",
        dest="nminus1_cases",
        action="store_true",
        help="stay within the limits after the outage of any one branch",
    )
    add(
        "--run-control",
        action="store_true",
        default=None,
        help="let the net's controllers act, as runpp(run_control=True) does",
    )


def _add_decisions(add: _AddArgument) -> None:
    add("--taps", action="store_true", help="optimise ratio tap changers")
    add("--shunt-steps", action="store_true", help="optimise the steps of shunts")
    add(
        "--reconfigure",
        action="store_true",
        help="choose the line switches, or in a net without any the lines, for a radial grid",
    )
    add("--max-operations", type=int, metavar="N", help="with --reconfigure: change at most N")


def _add_search(add: _AddArgument) -> None:
    add(
        "--solver",
        choices=("auto", "gurobi", "clarabel"),
        help="the conic solver (default: PP_CDF_SOLVER, or auto)",
    )
    add(
        "--no-tighten",
        dest="tighten",
        action="store_false",
        help="use the paper's relaxations without added inequalities",
    )
    add(
        "--target-gap",
        type=float,
        metavar="SHARE",
        help="tighten the proof to this gap; 0.001 is 0.1 %%",
    )
    add("--time-limit", type=float, metavar="SECONDS", help="give up after this long")


def _add_outputs(add: _AddArgument) -> None:
    add(
        "-o",
        "--output",
        "--save",
        type=Path,
        metavar="PATH",
        help=(
            "save the solved net as .json or .xlsx, the results of --profiles in a folder, or the "
            "table of --hosting as .csv or .xlsx"
        ),
    )
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="save a map and a voltage profile, or the dispatch over time, as .png, .svg or .pdf",
    )
    add("--json", action="store_true", help="print the outcome as one JSON object")
    add("-v", "--verbose", action="store_true", help="log each stage to standard error")


def _add_studies(parser: argparse.ArgumentParser) -> None:
    parser.add_argument_group("time series").add_argument(
        "--profiles",
        action="append",
        type=Path,
        metavar="FILE_OR_FOLDER",
        help=(
            "solve each step of CSV or Excel profiles: a file or sheet named like load.p_mw with a "
            "column for each element, or headers like load.3.p_mw; may be repeated"
        ),
    )
    add = parser.add_argument_group("hosting capacity").add_argument
    add(
        "--hosting",
        nargs="?",
        const="sgen",
        choices=("sgen", "load"),
        help="find how much more generation (the default) or load each bus can take",
    )
    add("--buses", nargs="+", type=int, metavar="I", help="indices of the buses (default: all)")
    add("--power-factor", type=float, metavar="PF", help="of the new units (default: 1)")
    add("--simultaneous", action="store_true", help="connect at all the buses together")
    add("--controllable", action="store_true", help="let the net's controllable units help")


def _check_combination(parser: argparse.ArgumentParser, given: argparse.Namespace) -> None:
    def stated(*names: str) -> str:
        values = {name: getattr(given, name.replace("-", "_")) for name in names}
        return ", ".join(f"--{n}" for n, v in values.items() if v is not None and v is not False)

    if given.hosting:
        if others := stated("reconfigure", "objective", "model", "soft-limits"):
            parser.error(f"--hosting cannot be combined with {others}")
    elif lone := stated("buses", "power-factor", "simultaneous", "controllable"):
        parser.error(f"--hosting is needed for {lone}")
    if given.profiles and given.reconfigure:
        parser.error("--profiles cannot be combined with --reconfigure")
    if given.power_factor is not None and not 0 < abs(given.power_factor) <= 1:
        parser.error("--power-factor must not be 0, and at most 1 in size")


def read_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse and check them; wrong ones end the program with exit code 2."""
    parser = _parser()
    given = parser.parse_args(argv)
    if given.time_limit is not None and not given.time_limit > 0:
        parser.error("--time-limit must be positive")
    if given.target_gap is not None and not 0 <= given.target_gap < 1:
        parser.error("--target-gap must be a share from 0 to below 1")
    if given.max_operations is not None and not (given.reconfigure and given.max_operations >= 0):
        parser.error("--max-operations needs --reconfigure, and must not be negative")
    _check_combination(parser, given)
    given.model = given.model or "ac"
    given.objective = given.objective or ("losses" if given.reconfigure else "cost")
    _check_outputs(parser, given)
    return given


def _check_outputs(parser: argparse.ArgumentParser, given: argparse.Namespace) -> None:
    file = given.output
    formats: dict[str, tuple[str, ...]] = {".json": (), ".xlsx": ("openpyxl", "xlsxwriter")}
    if given.hosting:
        formats = {".csv": (), ".xlsx": ("openpyxl",)}
    elif given.profiles and file:
        if file.is_file() or (file.suffix.lower() in (".csv", *formats) and not file.is_dir()):
            parser.error(f"{file}: with --profiles, the output is a folder")
        file = None
    _check_file(parser, file, formats)
    _check_file(parser, given.plot, dict.fromkeys((".png", ".svg", ".pdf"), ("matplotlib",)))


def _check_file(
    parser: argparse.ArgumentParser, path: Path | None, packages: Mapping[str, tuple[str, ...]]
) -> None:
    """`packages` has the allowed suffixes, and what must be installed to write each."""
    if path is None:
        return
    if (suffix := path.suffix.lower()) not in packages:
        parser.error(f"{path}: the name must end in {' or '.join(packages)}")
    if missing := [name for name in packages[suffix] if not importlib.util.find_spec(name)]:
        parser.error(f"writing {path} needs: pip install {' '.join(missing)}")
