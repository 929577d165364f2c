"""A dispatch that is secure against outages, or the outages and limits that are in its way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.errors import OPFInfeasible, SolverFailed
from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import HARD, Limits
from pp_cdf._core.network.network import LEAST_RATING, Network
from pp_cdf._core.tolerances import WIDENING_MARGIN
from pp_cdf._core.types import Array
from pp_cdf._formulations.approximations import as_approximated
from pp_cdf._pandapower.read.outages import Failure, read_security
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.write.outages import OutageResults, corrective_moves, outage_results
from pp_cdf._pandapower.write.report import describe, violation_table
from pp_cdf._search.outages.linearised import LinearisedRounds
from pp_cdf._search.outages.moves import with_smallest_moves
from pp_cdf._search.outages.positions import RoundsAtPositions
from pp_cdf._search.outages.proof import is_proven_insecure, with_cases
from pp_cdf._search.outages.screening import StepAtDispatch
from pp_cdf._search.outages.secured import Rounds, Secured, prices_of
from pp_cdf._search.outages.stacking import MOST_BUSES, StackedRounds, Unsolved
from pp_cdf._search.run import Answer, Stalled
from pp_cdf._solvers.gurobi_licence import Unavailable, session
from pp_cdf._studies.opf.outcome import solve
from pp_cdf._studies.opf.request import Request
from pp_cdf._studies.opf.summary import binding_limits

_CASES_NAMED = 5


@dataclass(frozen=True, eq=False)
class Study:
    """Some time steps with their outages, in the user's terms."""

    problems: Sequence[Problem]
    contingencies: Contingencies
    failures: list[Failure]  # per case
    steps: pd.Index | None  # None for a single one

    @classmethod
    def of(
        cls, network: Network, problems: Sequence[Problem], request: Request, steps: pd.Index | None
    ) -> "Study":
        """Read the outages of the problems that a network is made of."""
        assert request.cases is not None
        model, securities, failures = request.run.model, [], []
        if model != "ac" and network.controls.is_regulated.any():
            raise ValueError('tap and shunt controllers after outages need model="ac"')
        for problem in problems:
            security, failing = read_security(problem, request.cases)
            base = as_approximated(security.base, model)
            after = as_approximated(security.after, model)
            securities.append(replace(security, base=base, after=after))
            failures += failing
        whole = securities[0].base if steps is None else as_approximated(network, model)
        return cls(problems, Contingencies(whole, securities), failures, steps)

    @property
    def labels(self) -> pd.Index:
        """What the `step` of a limit stands for."""
        count = len(self.problems)
        outage = pd.Index([None] * count + [f.label for f in self.failures], object, name="outage")
        if self.steps is None:
            return outage
        return pd.MultiIndex.from_arrays(
            [self.steps[self.step_of_label].to_flat_index(), outage], names=["step", "outage"]
        )

    @property
    def step_of_label(self) -> Array:
        """The time step of each label."""
        of_cases = self.contingencies.step_of(np.arange(len(self.failures)))
        return np.r_[np.arange(len(self.problems)), of_cases]

    def table(self, limits: Limits, excess: Array) -> pd.DataFrame:
        """A table of violations in the user's terms."""
        return violation_table(self.problems[0].tables, limits, excess, self.labels)

    def named(self, cases: Array) -> str:
        """The first few outages of some cases."""
        labels = list(dict.fromkeys(self.failures[case].label for case in cases))
        return ", ".join(labels[:_CASES_NAMED]) + ", ..." * (len(labels) > _CASES_NAMED)


@dataclass(frozen=True, eq=False)
class SecureDispatch:
    """The answer to the base cases, and all that is known of the outages."""

    study: Study
    secured: Secured
    answer: Answer
    broken: Limits  # at the user's prices
    excess: Array
    notes: list[str]

    @property
    def violations(self) -> pd.DataFrame:
        """The limits that are broken, in the base cases and after outages."""
        return self.study.table(self.broken, self.excess)

    def penalties(self, unjudged: str | None = None) -> Array:
        """What the violations cost in each time step, but for those of one column."""
        broken, step = self.broken, self.study.step_of_label[self.broken.step]
        paid = self.excess * (broken.column != unjudged)
        steps = range(len(self.study.problems))
        return np.array([broken[step == k].penalty(paid[step == k]) for k in steps])

    @property
    def is_secure(self) -> bool:
        """Whether every outage has a power flow, and no limit is broken."""
        return not len(self.broken) and not len(self.secured.screening.without_flow)

    def binding(self) -> pd.DataFrame:
        """The limits that hold the dispatch back, in the base cases and after outages."""
        return binding_limits(self.secured.stated, self.study.problems[0].tables, self.study.labels)

    def results(self) -> tuple[OutageResults, pd.DataFrame]:
        """The tables of a single step's outages, and its corrective moves."""
        problem, failures, secured = self.study.problems[0], self.study.failures, self.secured
        step = with_smallest_moves(StepAtDispatch.of(secured.contingencies, secured.dispatch, 0))
        each = np.arange(len(failures))
        found = outage_results(problem, step.security, failures, step.base, step.flows(each))
        is_blackout = found.cases["min_vm_pu"].isna().to_numpy()
        found.cases["secure"] = ~np.isin(each, secured.screening.insecure) & ~is_blackout
        return found, corrective_moves(problem, step.security, failures, step.base, step.moves)


@session()
def secure_dispatch(
    network: Network,
    problems: Sequence[Problem],
    request: Request,
    steps: pd.Index | None = None,
    survives_interrupt: bool = False,
) -> SecureDispatch:
    """Solve a network of some problems with the request's outages.

    At the time limit, or if it `survives_interrupt` at Ctrl-C, the best dispatch so far is the
    answer, whether or not it is secure.
    """
    run = request.run
    with run.clock.stage("convert"):
        study = Study.of(network, problems, request, steps)
    rounds, stop = _rounds(study, request), None
    try:
        rounds.secure()
    except Unsolved as failure:
        raise _explained(study, failure.network, request) from None
    except (Unavailable, Stalled) as failure:
        raise SolverFailed(f"No secure answer: {failure}.") from None
    except OutOfTime as failure:
        if rounds.best is None:
            raise SolverFailed(f"No secure answer: {failure}.") from None
        stop = "the time_limit"
    except KeyboardInterrupt:
        if rounds.best is None or not survives_interrupt:
            raise
        stop = "Ctrl-C"
    secured = rounds.best
    assert secured is not None
    limits, excess = secured.violations(run.model)
    price = prices_of(study.contingencies.network, limits, request.soft_limits)
    if stop is None:
        _raise_if_insecure(study, secured, limits[price == HARD], excess[price == HARD], request)
    else:
        base = replace(secured.base, cut_short=True, interrupted=stop == "Ctrl-C")
        secured = replace(secured, base=base)
    answer, notes = rounds.with_bound(secured), _notes(study, secured, stop)
    if answer.interrupted and not survives_interrupt:
        raise KeyboardInterrupt
    return SecureDispatch(study, secured, answer, limits.priced(price), excess, notes)


def _rounds(study: Study, request: Request) -> Rounds:
    """The method that suits the model and the controls, started from the answer without outages."""
    contingencies, run = study.contingencies, request.run
    first = solve(contingencies.network, study.problems, _plain(request), study.labels, True)
    plain_rounds = LinearisedRounds if run.model in ("ac", "dc") else StackedRounds
    if contingencies.network.controls.is_whole.any():
        return RoundsAtPositions(contingencies, run, request.soft_limits, first, plain_rounds)
    return plain_rounds(contingencies, run, request.soft_limits, first)


def _plain(request: Request) -> Request:
    return replace(request, run=replace(request.run, target_gap=None))


def _explained(study: Study, network: Network, request: Request) -> SolverFailed:
    """Raise the error of a network that states some outages, or return one if it has an answer."""
    solve(network, study.problems, _plain(request), study.labels, is_approximated=True)
    cases = np.unique(network.limits.step) - len(study.problems)
    return SolverFailed(
        f"No answer was found with the outages of {study.named(cases[cases >= 0])}."
    )


def _raise_if_insecure(
    study: Study, secured: Secured, hard: Limits, excess: Array, request: Request
) -> None:
    """Raise the error that names the hard limits which the best dispatch still breaks."""
    contingencies, without_flow = study.contingencies, secured.screening.without_flow
    if len(without_flow) and not request.soft_limits:
        raise _explained(study, with_cases(contingencies, without_flow[:1]), request)
    if not len(hard):
        return
    is_relative = np.isin(hard.quantity, (Quantity.VM, Quantity.ANGLE))
    size = np.abs(hard.bound).clip(min=LEAST_RATING * contingencies.network.power_scale)
    needed = study.table(hard, excess + WIDENING_MARGIN * np.where(is_relative, 1, size))
    advice = f"With these limits widened, there is one:\n{describe(needed)}"
    cases = pd.unique(np.r_[secured.binding, secured.screening.insecure])
    # With exact rows, limits give way only once a solver has proven that they must.
    is_exact = request.run.model == "dc" and secured.stated.network.limits.soft.any()
    if is_exact or (
        not request.soft_limits and is_proven_insecure(contingencies, cases, request.run)
    ):
        raise OPFInfeasible(
            f"No dispatch is secure against these outages; the relaxation proves it. {advice}",
            needed,
        )
    raise SolverFailed(
        f"No secure dispatch was found, without proof that there is none. {advice}", needed
    )


def _notes(study: Study, secured: Secured, stop: str | None) -> list[str]:
    screening, cutting = secured.screening, []
    for problem, security in zip(study.problems, study.contingencies.steps, strict=True):
        nodes = problem.grid.node_of_bus[problem.grid.node_of_bus >= 0]
        cutting.append(np.diff(security.lost[nodes].tocsc().indptr) > 0)
    kinds = {
        "cut off buses, which are then unsupplied": np.flatnonzero(np.concatenate(cutting)),
        "have no power flow at this dispatch": screening.without_flow,
    }
    if stop is not None:
        kinds[f"are not yet secure, since {stop} ended the search"] = screening.insecure
    elif secured.dispatch.known:
        text = f"break limits but were not optimised, which would take over {MOST_BUSES} buses"
        kinds[text] = np.setdiff1d(screening.broken.case, list(secured.dispatch.known))
    return [
        f"{len(cases)} of the outages {text} ({study.named(cases)}); see res_nminus1"
        for text, cases in kinds.items()
        if len(cases)
    ]
