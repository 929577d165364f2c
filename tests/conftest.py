import logging

import pytest


@pytest.fixture(autouse=True)
def _quiet_and_on_clarabel(monkeypatch):
    """Tests that are about Gurobi ask for it by name."""
    monkeypatch.setenv("PP_CDF_SOLVER", "clarabel")
    monkeypatch.setenv("MPLBACKEND", "agg")
    logging.getLogger("pandapower").setLevel(logging.ERROR)
