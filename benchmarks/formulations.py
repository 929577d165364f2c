"""SOC-E against CDF-E on PGLib: python benchmarks/formulations.py

Rewrites the tables and the plot of docs/reference/comparison.rst.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import pglib_path, pglib_table, start
from matplotlib.figure import Figure
from tqdm import tqdm

import pp_cdf
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.problem import read_problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._search.continuous import relax
from pp_cdf._search.run import NoAnswer, Run
from pp_cdf._solvers.options import SolverChoice

OUTPUT = Path(__file__).parent.parent / "docs" / "reference" / "comparison"
MODELS = {"cdf": "CDF-E", "soc": "SOC-E"}


def measure(case: dict[str, Any]) -> dict[str, Any]:
    """Iterations, solver seconds and gap of both models; NaN for a failure."""
    tables = Tables(pp_cdf.from_mpc(pglib_path(case["case"])))
    options = ProblemOptions(flow_limit="apparent")
    network, row = read_problem(tables, options).network, dict(case)
    for model in MODELS:
        run = Run(model, solvers=SolverChoice("clarabel"))
        try:
            relaxed = relax(network, run)
            found = (
                relaxed.iterations,
                run.clock.timings["conic solver"],
                100 * (1 - relaxed.lower_bound / case["ac"]),
            )
        except NoAnswer:
            found = np.nan, np.nan, np.nan
        row |= dict(
            zip((f"{model}_iterations", f"{model}_seconds", f"{model}_our_gap"), found, strict=True)
        )
    return row


def write_tables(table: pd.DataFrame) -> None:
    """One row a case, and one a model."""
    columns = {"case": "Case"}
    columns |= {
        f"{model}_{what}": f"{name} {unit}"
        for what, unit in (("iterations", "iter."), ("seconds", "s"))
        for model, name in MODELS.items()
    }
    columns |= {
        "cdf_our_gap": "Our gap %",
        "soc_gap": "Published SOC gap %",
        "qc_gap": "Published QC gap %",
    }
    table[list(columns)].rename(columns=columns).to_csv(
        OUTPUT / "cases.csv", index=False, float_format="%.2f"
    )
    summary = [
        {
            "Model": name,
            "Cases": len(table),
            "Failures": table[f"{model}_seconds"].isna().sum(),
            "Median iterations": f"{table[f'{model}_iterations'].median():.0f}",
            "Total iterations": f"{table[f'{model}_iterations'].sum():.0f}",
            "Total seconds": f"{table[f'{model}_seconds'].sum():.0f}",
            "Faster on": (
                table[f"{model}_seconds"] == table[["cdf_seconds", "soc_seconds"]].min(axis=1)
            ).sum(),
        }
        for model, name in MODELS.items()
    ]
    pd.DataFrame(summary).to_csv(OUTPUT / "summary.csv", index=False)


def draw(table: pd.DataFrame) -> None:
    """Time and iterations by size, and our gaps against the published ones."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    time, iterations, gaps = figure.subplots(1, 3)
    for (model, name), marker in zip(MODELS.items(), "o+", strict=True):
        time.loglog(table.buses, table[f"{model}_seconds"], marker, label=name, markersize=5)
        iterations.semilogx(
            table.buses, table[f"{model}_iterations"], marker, label=name, markersize=5
        )
    for column, name, marker in (("soc_gap", "SOC", "s"), ("qc_gap", "QC", "x")):
        gaps.loglog(
            table[column],
            table.cdf_our_gap.clip(lower=0.005),
            marker,
            label=f"published {name}",
            markersize=4,
            fillstyle="none",
            color="C2" if name == "SOC" else "C3",
        )
    gaps.axline((1, 1), (2, 2), color="0.6", linewidth=0.8)
    time.set(xlabel="Buses", ylabel="Solver time (s)")
    iterations.set(xlabel="Buses", ylabel="Iterations")
    gaps.set(xlabel="Published gap (%)", ylabel="Our gap (%)")
    for ax in (time, iterations, gaps):
        ax.legend()
        ax.grid(alpha=0.25)
    figure.savefig(OUTPUT / "plot.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, default=3400, help="the largest case (default: 3400)")
    parser.add_argument(
        "--all-conditions", action="store_true", help="add the congested and the small-angle cases"
    )
    given = parser.parse_args()
    start()
    chosen = [
        case
        for case in pglib_table()
        if case["buses"] <= given.buses and (given.all_conditions or "__" not in case["case"])
    ]
    results = pd.DataFrame([measure(case) for case in tqdm(chosen, unit="case")])
    OUTPUT.mkdir(exist_ok=True)
    write_tables(results)
    draw(results)
    print(
        "largest difference between the two gaps: "
        f"{(results.cdf_our_gap - results.soc_our_gap).abs().max():.1e} points"
    )
