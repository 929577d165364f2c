"""One problem from Network to outcome, with failures told in the user's terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._core.models import APPROXIMATIONS, CONVEX
from pp_cdf._core.network.limits import DEMAND
from pp_cdf._core.network.network import Network
from pp_cdf._core.warnings import warn
from pp_cdf._formulations.approximations import as_approximated, ignored_shift_notes
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.report import describe, violation_table
from pp_cdf._search.rescue import Diagnosis, rescue
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Unbounded, Unfinished
from pp_cdf._search.soft import optimise_softly
from pp_cdf._solvers.gurobi_licence import Unavailable, session
from pp_cdf._studies.opf.request import Request


@session()
def solve(
    network: Network,
    problems: Sequence[Problem],
    request: Request,
    steps: pd.Index | None = None,
    is_approximated: bool = False,
) -> Answer:
    """The answer for a network made of some problems, or the error that says why there is none."""
    if not is_approximated:
        network = as_approximated(network, request.run.model)
        warn(ignored_shift_notes(network, request.run.model))
    try:
        return optimise_softly(network, request.run, request.soft_limits)
    except Unavailable as refusal:
        raise SolverFailed(str(refusal)) from None
    except Unbounded:
        for problem in problems:
            problem.raise_unbounded()
        raise InvalidNet("the cost is unbounded: give the units limits on their power") from None
    except OutOfTime as stop:
        raise SolverFailed(f"No answer: {stop}.") from None
    except NoAnswer as failure:
        gave_up = isinstance(failure, Unfinished) or request.run.model in CONVEX
        if gave_up and not isinstance(failure, Infeasible):
            raise SolverFailed(f"No answer: {failure}.", None, failure.lower_bound) from None
        outcome = rescue(network, request.run, failure)
        if isinstance(outcome, Answer):
            return outcome
        raise _error(failure, outcome, problems[0].tables, steps, request.run.model) from None


def _error(
    failure: NoAnswer, diagnosis: Diagnosis, tables: Tables, steps: pd.Index | None, model: str
) -> OPFInfeasible | SolverFailed:
    found, violations = diagnosis.violations, None
    advice = f"The search for a nearby power flow ended: {diagnosis.stop}."
    if found is not None and not len(found.limits):
        # This outweighs a solver's certificate, which holds only to a tolerance.
        message = "A power flow within the limits exists, but no optimum was found"
        if isinstance(diagnosis.stop, OutOfTime):
            return SolverFailed(f"{message}: {diagnosis.stop}.", None, failure.lower_bound)
        advice = "The limits leave almost no room; widen them slightly."
        return SolverFailed(f"{message}. {advice}", None, failure.lower_bound)
    if found is not None:
        violations = violation_table(tables, found.limits, found.excess, steps)
        lead = "With these limits widened, there is one:"
        if (found.limits.kind == DEMAND).any():
            lead = "No wider limits were found that help. With less power, there is one:"
            if found.limits_cannot_help:
                lead = "No wider limit would help: the grid cannot carry this power."
        advice = f"{lead}\n{describe(violations)}"
    message = f"{_what_is_known(failure, model)} {advice}"
    if isinstance(failure, Infeasible):
        return OPFInfeasible(message, violations)
    return SolverFailed(message, violations, failure.lower_bound)


def _what_is_known(failure: NoAnswer, model: str) -> str:
    if model in APPROXIMATIONS:
        return f"In the {model} approximation, no dispatch meets all limits."
    if isinstance(failure, Infeasible):
        return "No dispatch meets all limits; the relaxation proves it."
    if failure.lower_bound == -np.inf:
        return f"Neither the relaxation nor the AC problem was solved ({failure})."
    return (
        f"The relaxation is feasible, but no AC power flow within the limits was found ({failure})."
    )
