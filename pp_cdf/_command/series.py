"""`--profiles`: an optimal power flow for each time step."""

import argparse
from typing import Any

import pp_cdf
from pp_cdf._command.output import EXIT_CODES, Outcome, save_axes, shown, written


def run_series(
    given: argparse.Namespace, net: Any, profiles: Any, keywords: dict[str, Any]
) -> Outcome:
    """Solve the steps. The status is that of the step with the highest exit code."""
    out = pp_cdf.run_timeseries(net, profiles, **keywords)
    steps = out.summary.rename_axis("step").reset_index()
    status = max(steps["status"].replace("not run", "interrupted"), key=EXIT_CODES.__getitem__)
    report = {
        "status": status,
        "summary": steps.to_dict("records"),
        "violations": out.violations.to_dict("records"),
    }
    lines = [f"{given.net}: {repr(out).removeprefix('SeriesResult: ')}"]
    if len(unsolved := steps[steps["status"] != "solved"]):
        report["message"] = f"{len(unsolved)} of {len(steps)} steps have no answer"
        lines += ["", "steps without an answer:", shown(unsolved[["step", "status"]])]
        lines += ["", f"step {unsolved['step'].iloc[0]}: {unsolved['reason'].iloc[0]}".rstrip(": ")]
    if len(out.violations):
        lines += ["", "violated limits:", shown(out.violations)]

    def write() -> None:
        if given.output:
            out.save(given.output)
        if given.plot:
            save_axes(lambda ax: pp_cdf.plot.dispatch(out, ax=ax), given.plot)

    return written(write, report, "\n".join(lines))
