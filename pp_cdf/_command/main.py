"""The command `pp-cdf`. Heavy imports wait until the arguments are known to be good."""

import argparse
import json
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

import pp_cdf
from pp_cdf._command.arguments import KEYWORDS, read_arguments
from pp_cdf._command.hosting import run_hosting
from pp_cdf._command.output import EXIT_CODES, Outcome, finite, plot_violations, save_plot, summary
from pp_cdf._command.series import run_series


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    given = read_arguments(argv)
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
            warnings.simplefilter("always", UserWarning)
            report, text = _run(given)
        notes = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    except KeyboardInterrupt:
        report, text = {"status": "interrupted", "message": "interrupted"}, "interrupted"
    try:
        _print(report, text, notes, given.json)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
    return EXIT_CODES[report["status"]]


def _print(report: dict[str, Any], text: str, notes: list[str], as_json: bool) -> None:
    if as_json:
        print(json.dumps(finite(report | {"warnings": notes}), indent=2, default=str), flush=True)
        return
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)
    stream = sys.stdout if report["status"] == "solved" else sys.stderr
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _run(given: argparse.Namespace) -> Outcome:
    from pp_cdf._pandapower.versions import UnfitPandapower

    try:
        net, flow_limit = _read(given.net)
        keywords = {name: getattr(given, name) for name in KEYWORDS}
        keywords["flow_limit"] = given.flow_limit or flow_limit
        if given.hosting or given.profiles:
            study = run_hosting if given.hosting else run_series
            return study(given, net, _profiles(given, net), keywords)
        if given.reconfigure:
            result = _reconfigured(given, net, keywords)
        else:
            result = pp_cdf.runopp(net, **keywords)
    except UnfitPandapower as error:
        return {"status": "invalid", "message": str(error), "faults": []}, str(error)
    except (ValueError, OSError) as error:
        faults = error.faults.to_dict("records") if isinstance(error, pp_cdf.InvalidNet) else []
        report = {"status": "invalid", "message": str(error), "faults": faults}
        return report, f"invalid input: {error}"
    except (pp_cdf.OPFInfeasible, pp_cdf.SolverFailed) as error:
        return _unsolved(given, net, error)
    return _solved(given, net, result)


def _profiles(given: argparse.Namespace, net: Any) -> Any:
    from pp_cdf._command.profiles.read import read_profile_files

    return read_profile_files(given.profiles, net) if given.profiles else None


def _reconfigured(given: argparse.Namespace, net: Any, keywords: dict[str, Any]) -> Any:
    stated = {name: value for name, value in keywords.items() if value is not None}
    lines = None if "l" in list(net["switch"].get("et", ())) else net["line"].index
    return pp_cdf.reconfigure(net, lines=lines, max_operations=given.max_operations, **stated)


def _read(source: str) -> tuple[Any, str]:
    """The net, and what its ratings bound. A saved result remembers that."""
    from pp_cdf._pandapower.formats.files import load_net

    if (net := load_net(source)) is None:
        return pp_cdf.from_mpc(source), "apparent"
    in_mva = "apparent" in list(net.get("res_opf", {}).get("flow_limit", ()))
    return net, "apparent" if in_mva else "current"


def _unsolved(given: argparse.Namespace, net: Any, error: Any) -> Outcome:
    status = "infeasible" if isinstance(error, pp_cdf.OPFInfeasible) else "failed"
    report = {
        "status": status,
        "message": str(error),
        "lower_bound": getattr(error, "lower_bound", None),
        "violations": error.violations.to_dict("records"),
    }
    text = str(error).replace("The error's `violations` lists", "--json lists")
    if given.plot:
        text += f"\n{plot_violations(net, error, given.plot)}"
    return report, f"{status}: {text}"


def _solved(given: argparse.Namespace, net: Any, result: Any) -> Outcome:
    from pp_cdf._core.result import FIGURES
    from pp_cdf._pandapower.formats.files import save_net

    report: dict[str, Any] = {"status": "solved"}
    report |= {name: getattr(result, name) for name in (*FIGURES, "terms", "timings")}
    report |= {
        name: getattr(result, name).to_dict("records")
        for name in ("binding", "violations", "operations")
    }
    try:
        if given.output:
            save_net(net, given.output)
        if given.plot:
            save_plot(net, result, given.plot)
    except OSError as error:
        report |= {"status": "unwritable", "message": str(error)}
        return report, f"solved, but cannot write: {error}"
    return report, summary(given, net, result)
