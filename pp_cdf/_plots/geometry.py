"""Where buses lie: on a map, and along the feeders."""

import json
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.validation import in_service, slack_buses
from pp_cdf._pandapower.tables import Tables

_LINKS = (
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("impedance", "from_bus", "to_bus"),
)
_SWITCH_CODES = {"line": "l", "trafo": "t"}
_LANDMARKS, _STRESS_ROUNDS = 60, 150


def fused_buses(tables: Tables) -> Array:
    """The buses that each closed bus-bus switch joins, shape (n, 2)."""
    switch = tables["switch"]
    fused = switch.flags("closed", True) & (switch.texts("et") == "b")
    return np.c_[tables.bus_of("switch"), tables.bus_of("switch", "element")][fused]


def switched_open(tables: Tables, name: str) -> Array:
    """Which lines or two-winding transformers have an open switch."""
    switch, sheet = tables["switch"], tables[name]
    opened = ~switch.flags("closed", True) & (switch.texts("et") == _SWITCH_CODES.get(name))
    return np.isin(np.arange(len(sheet)), switch.positions("element", sheet)[opened])


def links(tables: Tables) -> tuple[Array, Array]:
    """The buses that each closed branch or switch joins, shape (n, 2), and its length in km."""
    ends = [fused_buses(tables)]
    lengths = [np.zeros(len(ends[0]))]
    for name, first, second in _LINKS:
        used = in_service(tables[name]) & ~switched_open(tables, name)
        ends.append(np.c_[tables.bus_of(name, first), tables.bus_of(name, second)][used])
        lengths.append(tables[name].numbers("length_km", 0.0)[used])
    return np.concatenate(ends), np.concatenate(lengths)


def _graph(ends: Array, lengths: Array, size: int) -> Any:
    order = np.argsort(lengths, kind="stable")
    shortest = order[np.unique(np.sort(ends[order], axis=1), axis=0, return_index=True)[1]]
    return sparse.csr_matrix(
        (lengths[shortest] + 1e-9, tuple(ends[shortest].T)), shape=(size, size)
    )


def feeder_tree(tables: Tables) -> tuple[Array, Array]:
    """Each bus's distance in km from the nearest slack, and the bus before it, if any."""
    roots = slack_buses(tables)
    graph = _graph(*links(tables), len(tables["bus"]))
    return dijkstra(graph, directed=False, indices=roots, min_only=True, return_predecessors=True)[
        :2
    ]


def coordinates(tables: Tables) -> tuple[Array, bool]:
    """Each bus's place, and whether all places are the net's own geodata."""
    try:
        stated = np.array(
            [json.loads(text)["coordinates"][:2] for text in tables["bus"].texts("geo")],
            dtype=float,
        )
        if np.isfinite(stated).all() and np.ptp(stated, axis=0).any():
            return stated, True
    except (ValueError, KeyError, TypeError):
        pass
    return _layout(links(tables)[0], len(tables["bus"])), False


def _layout(ends: Array, size: int) -> Array:
    """Places whose distances follow those in the graph.

    pandapower's own layouts need igraph or Graphviz, or take minutes on a large net.
    """
    graph, marks, hops = _graph(ends, np.ones(len(ends)), size), [0], []
    for _ in range(min(_LANDMARKS, size)):  # each landmark is the farthest from those before it
        hops.append(dijkstra(graph, directed=False, indices=marks[-1]))
        marks.append(int(np.argmax(np.min(hops, axis=0))))
    far = np.array(hops).T
    far[np.isinf(far)] = far[np.isfinite(far)].max() + 2
    squared = far**2 - (far**2).mean(axis=0)
    left, singular, _ = np.linalg.svd(
        squared - squared.mean(axis=1, keepdims=True), full_matrices=False
    )
    place = np.pad(left * np.sqrt(singular), ((0, 0), (0, 2)))[:, :2] + np.random.default_rng(
        0
    ).normal(0, 0.05, (size, 2))
    # Stress majorisation: pull each bus towards its due distance from landmarks and neighbours.
    own = np.r_[np.repeat(np.arange(size), far.shape[1]), ends[:, 0], ends[:, 1]]
    other = np.r_[np.tile(marks[:-1], size), ends[:, 1], ends[:, 0]]
    due = np.r_[far.ravel(), np.ones(2 * len(ends))].clip(min=1)
    weight = (
        np.r_[np.full(far.size, np.sqrt(size / far.shape[1])), np.ones(2 * len(ends))]
        * (own != other)
        / due**2
    )
    for _ in range(_STRESS_ROUNDS if size > 1 else 0):
        apart = place[own] - place[other]
        goal = place[other] + apart * (due / np.hypot(*apart.T).clip(min=1e-9))[:, None]
        place = (
            np.array([np.bincount(own, weight * axis, size) for axis in goal.T]).T
            / np.bincount(own, weight, size)[:, None]
        )
    return place
