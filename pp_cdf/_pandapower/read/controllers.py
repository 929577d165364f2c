"""The controllers in `net.controller`: which are in service, and which of them are modelled."""

from typing import Any

import numpy as np

from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array
from pp_cdf._pandapower.tables import Tables

TAP_CONTROLLERS = ("ContinuousTapControl", "DiscreteTapControl")
SHUNT_CONTROLLER, DER_CONTROLLER = "DiscreteShuntController", "DERController"
STATION_CONTROLLER = "BinarySearchControl"
_MODELLED = (*TAP_CONTROLLERS, SHUNT_CONTROLLER, DER_CONTROLLER, STATION_CONTROLLER)
_CLASSES_SHOWN = 3


def class_of(thing: Any) -> str:
    """The class's name. A user's class may have another law, so its module is put in front."""
    kind = type(thing)
    is_pandapowers = kind.__module__.startswith("pandapower.")
    return kind.__name__ if is_pandapowers else f"{kind.__module__}.{kind.__name__}"


def is_constant(controller: Any) -> bool:
    """Whether a controller is only a source of profiles.

    pandapower derives its `DERController` from `ConstControl` too, but that one reacts.
    """
    classes = {kind.__name__ for kind in type(controller).__mro__}
    return "ConstControl" in classes and DER_CONTROLLER not in classes


def reacting(tables: Tables) -> dict[int, Any]:
    """The controllers in service by position, except those that are exactly `ConstControl`."""
    sheet = tables["controller"]
    if not len(sheet):
        return {}
    objects = sheet.frame["object"].tolist()
    rows = np.flatnonzero(sheet.flags("in_service", True)).tolist()
    return {row: objects[row] for row in rows if class_of(objects[row]) != "ConstControl"}


def of_class(tables: Tables, *names: str) -> dict[int, Any]:
    """The controllers in service of exactly these classes, by position."""
    controllers = reacting(tables).items()
    return {row: controller for row, controller in controllers if class_of(controller) in names}


def ignored_controller_notes(tables: Tables) -> list[str]:
    """The warning for a net with controllers, in a call without `run_control`."""
    ignored = {
        row: control for row, control in reacting(tables).items() if not is_constant(control)
    }
    if not ignored:
        return []
    classes = list(dict.fromkeys(type(control).__name__ for control in ignored.values()))
    if len(classes) > _CLASSES_SHOWN:
        classes[_CLASSES_SHOWN:] = ["..."]
    named = ", ".join(classes)
    return [
        f"{tables['controller'].named(np.array(list(ignored)))} ({named}) is not run. Pass "
        "run_control=True for a result that holds with the controllers, or run_control=False"
    ]


def check_controllers(tables: Tables) -> None:
    """Record a fault for each controller that is not modelled."""
    sheet, controllers = tables["controller"], reacting(tables)
    for row, controller in controllers.items():
        if class_of(controller) not in _MODELLED:
            refuse(tables, row, f"{class_of(controller)} is not modelled; take it out of service")
    levels = {tuple(np.ravel(sheet.frame["level"].iat[row]).tolist()) for row in controllers}
    if len(levels) > 1:
        problem = "pandapower does not return to a lower level, so all must have the same"
        sheet.fault(np.array(list(controllers)), "level", problem)


def refuse(tables: Tables, row: int, problem: str) -> None:
    """Record a fault of one controller."""
    tables["controller"].fault(np.array([row]), "object", problem)


def elements_of(tables: Tables, row: int, sheet: Sheet, labels: Any) -> Array:
    """The positions of the elements that a controller names."""
    labels = np.ravel(np.array(labels, float))
    positions = sheet.find(labels)
    if (positions < 0).any():
        refuse(tables, row, f"{sheet.name} {labels[positions < 0][0]:g} does not exist")
        tables.raise_faults()
    return positions


def controlled_sgens(tables: Tables) -> Array:
    """Per sgen, the position of the controller that sets its Q; -1 for none."""
    sgen, owner = tables["sgen"], np.full(len(tables["sgen"]), -1)
    for row, controller in of_class(tables, DER_CONTROLLER, STATION_CONTROLLER).items():
        if class_of(controller) == DER_CONTROLLER:
            table, labels = controller.element, controller.element_index
        else:
            table, labels = controller.output_element, controller.output_element_index
        if table != "sgen":
            refuse(tables, row, f"{class_of(controller)} is modelled for sgens, not for a {table}")
        elif getattr(controller, "q_model", True) is not None:
            elements = elements_of(tables, row, sgen, labels)
            if len(taken := elements[owner[elements] >= 0]):
                refuse(tables, row, f"{sgen.named(taken)} has two controllers")
            owner[elements] = row
    tables.raise_faults()
    return owner
