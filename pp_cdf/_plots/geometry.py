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
#: In km or hops: no distance is zero, which would be no edge in a sparse graph, or a zero divisor.
_SHORTEST = 1e-9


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
        (lengths[shortest] + _SHORTEST, tuple(ends[shortest].T)), shape=(size, size)
    )


def feeder_tree(tables: Tables) -> tuple[Array, Array]:
    """Each bus's distance in km from the nearest slack, and the bus before it, if any."""
    roots = slack_buses(tables)
    graph = _graph(*links(tables), len(tables["bus"]))
    distance, parent, _ = dijkstra(
        graph, directed=False, indices=roots, min_only=True, return_predecessors=True
    )
    return distance, parent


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
    landmarks, hops = _landmarks(_graph(ends, np.ones(len(ends)), size), size)
    place = _projected(hops) + np.random.default_rng(0).normal(0, 0.05, (size, 2))
    # Stress majorisation: pull each bus towards its due distance from landmarks and neighbours.
    bus = np.r_[np.repeat(np.arange(size), len(landmarks)), ends[:, 0], ends[:, 1]]
    other = np.r_[np.tile(landmarks, size), ends[:, 1], ends[:, 0]]
    to_neighbours = np.ones(2 * len(ends))
    due = np.r_[hops.ravel(), to_neighbours].clip(min=1)
    pull = np.r_[np.full(hops.size, np.sqrt(size / len(landmarks))), to_neighbours]
    weight = pull * (bus != other) / due**2
    for _ in range(_STRESS_ROUNDS if size > 1 else 0):
        apart = place[bus] - place[other]
        goal = place[other] + apart * (due / np.hypot(*apart.T).clip(min=_SHORTEST))[:, None]
        sums = np.array([np.bincount(bus, weight * axis, size) for axis in goal.T]).T
        place = sums / np.bincount(bus, weight, size)[:, None]
    return place


def _landmarks(graph: Any, size: int) -> tuple[list[int], Array]:
    """Some buses, each the farthest from those before it, and every bus's hops to each of them."""
    landmarks, from_each = [0], []
    for _ in range(min(_LANDMARKS, size)):
        from_each.append(dijkstra(graph, directed=False, indices=landmarks[-1]))
        landmarks.append(int(np.argmax(np.min(from_each, axis=0))))
    hops = np.array(from_each).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 2  # other islands lie a little apart
    return landmarks[:-1], hops


def _projected(hops: Array) -> Array:
    """First places, by multidimensional scaling of the distances to the landmarks."""
    squared = hops**2 - (hops**2).mean(axis=0)
    centred = squared - squared.mean(axis=1, keepdims=True)
    left, singular, _ = np.linalg.svd(centred, full_matrices=False)
    return np.pad(left * np.sqrt(singular), ((0, 0), (0, 2)))[:, :2]
