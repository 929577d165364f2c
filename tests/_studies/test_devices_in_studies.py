"""Controllers in the flexibility area, against `runpp(run_control=True)`."""

import copy

import pytest
from device_nets import flow_of, substation
from pandapower import control
from pandapower.control.controller.DERController import QModelConstQ

import pp_cdf

pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_set_points_of_each_corner_hold_with_the_controllers():
    net = substation()
    net.sgen[["min_q_mvar", "max_q_mvar"]], net.sgen["scaling"] = (-1.0, 1.0), [0.5, 1.0]
    control.ContinuousTapControl(net, 0, 1.02, tol=1e-8)
    control.DERController(net, 0, q_model=QModelConstQ(-0.2))
    area = pp_cdf.flexibility_area(net, ext_grid=0, directions=4, run_control=True, progress=False)
    assert len(area.points) > 2
    for corner, power in area.points.iterrows():
        applied = copy.deepcopy(net)
        for (table, column), values in area.dispatch.items():
            applied[table][column] = applied[table][column].astype(float)
            applied[table].loc[values.columns, column] = values.iloc[corner]
        drawn = flow_of(applied, run_control=True).res_ext_grid.iloc[0]
        assert drawn.tolist() == pytest.approx(power.tolist(), abs=1e-4)
