"""The cliques of a chordal extension of a graph."""

import heapq
from collections.abc import Iterable


def chordal_cliques(edges: Iterable[tuple[int, int]], largest: int) -> tuple[list[list[int]], bool]:
    """Cliques of three nodes or more, by minimum degree, and whether none had to be left out.

    A node with too many neighbours keeps its first ones, so edges should come strongest first.
    """
    neighbours: dict[int, dict[int, None]] = {}
    for first, second in edges:
        if first != second:
            neighbours.setdefault(first, {})[second] = None
            neighbours.setdefault(second, {})[first] = None
    queue = [(len(others), node) for node, others in neighbours.items()]
    heapq.heapify(queue)
    cliques, cliques_with, is_whole = [], dict[int, list[set[int]]](), True
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        others = list(neighbours.pop(node))
        kept = others[: largest - 1]
        is_whole &= len(kept) == len(others)
        for other in others:
            del neighbours[other][node]
            if other in kept:
                neighbours[other].update((third, None) for third in kept if third != other)
            heapq.heappush(queue, (len(neighbours[other]), other))
        clique = {node, *kept}
        if len(clique) > 2 and not any(clique <= known for known in cliques_with.get(node, ())):
            cliques.append([node, *kept])
            for other in kept:
                cliques_with.setdefault(other, []).append(clique)
    return cliques, is_whole
