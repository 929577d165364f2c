"""Gurobi environments: one for a whole call, and none where the licence is known to refuse."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from pp_cdf._solvers.options import BadOption, SolverChoice

#: The licence that comes with `pip install gurobipy` takes this many variables in a conic model.
PIP_LICENCE_VARIABLES = 200
_WAY_OUT = 'Use solver="clarabel" or solver="auto", or give Gurobi a full licence.'
_TOO_LARGE = (
    f"Gurobi's size-limited licence takes {PIP_LICENCE_VARIABLES} variables, "
    f"and this model needs more. {_WAY_OUT}"
)


class Unavailable(Exception):
    """Gurobi is not installed, or its licence does not take the model."""


@dataclass(eq=False)
class _Licence:
    """What has been learnt of one licence."""

    refusal: str = ""
    takes_large: bool | None = None


@dataclass(eq=False)
class _Session:
    """The open environments of one call, and what that call has learnt of their licences."""

    closing: ExitStack = field(default_factory=ExitStack)
    environments: dict[object, Any] = field(default_factory=dict)
    licences: dict[object, _Licence] = field(default_factory=dict)


_session: ContextVar[_Session | None] = ContextVar("gurobi session", default=None)
#: A licence belongs to the process and not to a call, and so does what is known of it. Otherwise
#: every call with solver="auto" would start Gurobi only to be refused again. No result depends on
#: this. Calls that name Gurobi ignore it, since their user may have mended the licence.
_licences: dict[object, _Licence] = {}


@contextmanager
def session() -> Iterator[_Session]:
    """The solves inside share one environment, which the first opens and the end releases."""
    if (present := _session.get()) is not None:
        yield present
        return
    opened = _Session()
    token = _session.set(opened)
    try:
        with opened.closing:
            yield opened
    finally:
        _session.reset(token)


@contextmanager
def environment(choice: SolverChoice, variable_count: int) -> Iterator[Any]:
    """An environment whose licence takes a model of this size. Gurobi's errors are translated."""
    with session() as present:
        given = choice.gurobi_env
        key = (os.environ.get("GRB_LICENSE_FILE"), repr(choice.gurobi), id(given))
        known = _licences if choice.conic == "auto" and given is None else present.licences
        licence, large = known.setdefault(key, _Licence()), variable_count > PIP_LICENCE_VARIABLES
        if licence.refusal or (large and licence.takes_large is False):
            raise Unavailable(licence.refusal or _TOO_LARGE)
        gurobipy = _library()
        try:
            if key not in present.environments:
                present.environments[key] = given or _opened(present, choice.gurobi)
            if large and licence.takes_large is None:
                require_full_licence(present.environments[key])
                licence.takes_large = True
            yield present.environments[key]
        except gurobipy.GurobiError as error:
            failure = _translated(error, gurobipy.GRB.Error)
            if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                licence.takes_large = False
            elif isinstance(failure, Unavailable) and key not in present.environments:
                licence.refusal = str(failure)
                if error.errno != gurobipy.GRB.Error.NO_LICENSE:
                    # A licence server may be back for the next call.
                    present.closing.callback(known.pop, key, None)
            raise failure from error


def _translated(error: Any, codes: Any) -> Exception:
    """Our exception for one of Gurobi's."""
    # An environment reports a bad parameter without a code.
    if error.errno in (0, codes.UNKNOWN_PARAMETER, codes.VALUE_OUT_OF_RANGE):
        return BadOption(f"solver_options: {error}")
    if error.errno == codes.SIZE_LIMIT_EXCEEDED:
        return Unavailable(_TOO_LARGE)
    return Unavailable(f"Gurobi refused to solve: {error}. {_WAY_OUT}")


def _library() -> Any:
    try:
        import gurobipy
    except ImportError as error:
        raise Unavailable(
            'gurobipy is not installed. Use solver="clarabel", or pip install gurobipy.'
        ) from error
    return gurobipy


def _opened(present: _Session, parameters: Mapping[str, Any]) -> Any:
    # Licence settings only count before the start, and so does silence: the start prints a banner.
    return present.closing.enter_context(_library().Env(params={"OutputFlag": 0, **parameters}))


def require_full_licence(env: Any) -> None:
    """Get a size-limited licence's refusal from a trivial model, before a large one is built."""
    with _library().Model(env=env) as probe:
        probe.Params.OutputFlag = 0
        x = probe.addMVar(PIP_LICENCE_VARIABLES + 1)
        probe.setObjective(x @ x)
        probe.optimize()
