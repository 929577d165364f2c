import functools
import gc
import logging
import pickle
import signal
import sys

import pandapower
import pandapower.networks
import pytest

from pp_cdf._search import soundness


def remembered(function):
    """The function, giving a copy of its first result for the same arguments."""

    @functools.cache
    def pickled(*arguments, **keywords):
        return pickle.dumps(function(*arguments, **keywords))

    @functools.wraps(function)
    def copy_of(*arguments, **keywords):
        return pickle.loads(pickled(*arguments, **keywords))

    return copy_of


@pytest.fixture(autouse=True, scope="session")
def _quick_nets():
    """pandapower takes longer to make or read a small net than we take to solve it."""
    create = pandapower.create_empty_network
    quick_create = remembered(create)
    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith("pandapower") and vars(module).get(create.__name__) is create:
                patch.setattr(module, create.__name__, quick_create)
            if name.startswith("pandapower.networks.") and "from_json" in vars(module):
                patch.setattr(module, "from_json", remembered(module.from_json))
        gc.freeze()  # the collector need not search the imported modules again and again
        yield


@pytest.fixture(autouse=True)
def _quiet_and_on_clarabel(monkeypatch):
    """Tests that are about Gurobi ask for it by name."""
    monkeypatch.setenv("PP_CDF_SOLVER", "clarabel")
    monkeypatch.setenv("MPLBACKEND", "agg")
    logging.getLogger("pandapower").setLevel(logging.ERROR)


@pytest.fixture(autouse=True)
def _false_bounds_raise(monkeypatch):
    """A warning could be filtered or expected, and so go unnoticed."""

    def fail(text):
        raise AssertionError(text)

    monkeypatch.setattr(soundness, "report_defect", fail)


@pytest.fixture
def ctrl_c():
    """Python's own handler, which a process started in the background does not get."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
