"""Tasks whose outcomes are wanted while the others still run, for a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pp_cdf._core.executors import Outcome, Pool, Task, map_in_order


def in_waves(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], executor: Any
) -> Iterator[Outcome]:
    """Each task's outcome, in order. As many run at once as there are workers."""
    wave = 1 if executor is None else Pool(executor).workers
    for first in range(0, len(tasks), wave):
        yield from map_in_order(function, tasks[first : first + wave], executor)
