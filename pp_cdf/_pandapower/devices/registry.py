"""All kinds of device."""

from pp_cdf._pandapower.devices.dc_grid import DcGrid
from pp_cdf._pandapower.devices.der import DerControl
from pp_cdf._pandapower.devices.device import Device
from pp_cdf._pandapower.devices.plants import ControlledPlants
from pp_cdf._pandapower.devices.shared_slack import SharedSlack
from pp_cdf._pandapower.devices.ssc import Ssc
from pp_cdf._pandapower.devices.station import StationControl
from pp_cdf._pandapower.devices.svc import Svc
from pp_cdf._pandapower.devices.tcsc import Tcsc
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.tables import Tables

_DEVICES = (
    Svc(),
    Ssc(),
    Tcsc(),
    DcGrid(),
    SharedSlack(),
    ControlledPlants(),
    DerControl(),
    StationControl(),
)


def devices_in(tables: Tables, options: ProblemOptions) -> list[Device]:
    """The kinds that a problem has."""
    return [device for device in _DEVICES if device.is_in(tables, options)]
