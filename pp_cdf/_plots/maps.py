"""Maps of a net."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, PowerNorm

from pp_cdf._core.result import OPFResult
from pp_cdf._core.types import Net
from pp_cdf._plots import BINDING, VIOLATED, axes_or_new, kind_of, require_results
from pp_cdf._plots.canvas import GREY, Canvas

_LOADING = LinearSegmentedColormap.from_list(
    "loading", ["#7fbf7b", "#fdd835", "#f57c00", "#b71c1c"]
)
#: It has no colour of the loading scale, so that a bus is not taken for a branch.
_PRICE = LinearSegmentedColormap.from_list("price", ["#b3e5fc", "#1e88e5", "#4a148c"])
#: The colour scale spans at least this share of twice the price, and this much per MW, so that
#: equal prices get one colour despite a solver's noise.
_LEAST_RELATIVE_SPAN, _LEAST_SPAN = 1e-3, 1e-4


def network_map(
    net: Net, result: OPFResult | Exception | None = None, ax: Axes | None = None
) -> Axes:
    """Branches coloured by loading and buses by the price of active power.

    Args:
        net: a solved net. One without geodata is laid out from its topology.
        result: the result, whose binding and violated limits and operations are marked, or an
            :class:`~pp_cdf.OPFInfeasible` or :class:`~pp_cdf.SolverFailed` with its violations.
        ax: the axes to draw on.
    """
    if not (result is None or isinstance(result, OPFResult | Exception)):
        raise TypeError(f"result must be what runopp returns or raises, not {kind_of(result)}")
    if isinstance(result, Exception):
        canvas = Canvas(net, axes_or_new(ax, 9, 7))
        canvas.branches(None)
        canvas.buses()
        title = "Limits that cannot be met"
    else:
        require_results(net)
        canvas = Canvas(net, axes_or_new(ax, 9, 7))
        title = _loading_and_prices(canvas)
    for word, colour, name in (
        ("binding", BINDING, "binding"),
        ("violated", VIOLATED, "violations"),
    ):
        if hasattr(result, name):
            canvas.mark(getattr(result, name), word, colour)
    if isinstance(result, OPFResult):
        canvas.operations(result.operations)
    return canvas.finish(title)


def _loading_and_prices(canvas: Canvas) -> str:
    """Draw loadings and prices, and return a title. A plain power flow has no prices."""
    loading = ScalarMappable(Normalize(0, 100), _LOADING.with_extremes(bad=GREY))
    canvas.branches(loading)
    price = canvas.tables.result("bus", "lam_p")
    priced = np.isfinite(price).any()
    if priced:
        low, high = np.nanpercentile(price, [1, 99])
        least_span = max(_LEAST_RELATIVE_SPAN * abs(low + high), _LEAST_SPAN)
        spread = max(least_span - (high - low), 0) / 2
        norm = Normalize(low - spread, high + spread)
        canvas.buses(price, "Price of active power (per MW)", cmap=_PRICE, norm=norm)
    else:
        canvas.buses()
    canvas.ax.figure.colorbar(loading, ax=canvas.ax, label="Loading (%)", shrink=0.7, extend="max")
    return "Loading and nodal prices" if priced else "Loading"


def mismatch_map(net: Net, result: OPFResult, ax: Axes | None = None) -> Axes:
    """Where a relaxation is inexact: buses coloured by the error in their AC power balance."""
    if not isinstance(result, OPFResult):
        raise TypeError(f"result must be what runopp returns, not {kind_of(result)}")
    canvas = Canvas(net, axes_or_new(ax, 9, 7))
    error = result.mismatch_mva.reindex(net.bus.index).to_numpy()
    canvas.branches(None)
    largest = 1.0 if result.exact else float(np.nanmax(error))
    canvas.buses(
        error,
        "Error in the AC power balance (MVA)",
        grow=1 + 80 / canvas.size * error / largest,
        cmap="YlOrRd",
        norm=PowerNorm(0.5, 0, largest),
    )
    verdict = "exact" if result.exact else f"inexact by up to {result.max_mismatch_mva:.3g} MVA"
    return canvas.finish(f'model="{result.model}" is {verdict}')
