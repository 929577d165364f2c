"""`DERController`: a plant's Q follows its voltage or its power, as a grid code says.

Where that is linear it is an equation. Otherwise it is a law, which a relaxation replaces by the
convex hull of its curve within the range of w or P.
"""

from collections import defaultdict

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.laws import Laws
from pp_cdf._core.network.responses import Aims, Responses, each_alone
from pp_cdf._core.network.security import Reactions
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.characteristics import Characteristic, Form, characteristic_of
from pp_cdf._pandapower.devices.device import Device
from pp_cdf._pandapower.devices.plants import active_power, reactive_power, reactive_units
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.controllers import DER_CONTROLLER, elements_of, of_class, refuse
from pp_cdf._pandapower.read.validation import scaled
from pp_cdf._pandapower.tables import Tables

#: All plants with a constant q share this one, and their numbers are kept beside it.
_CONSTANT = Characteristic(Form.CONSTANT)


class DerControl(Device):
    """The sgens whose Q a `DERController` sets. Its curve overrides their Q limits."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return options.run_control and bool(of_class(tables, DER_CONTROLLER))

    def state(self, builder: NetworkBuilder) -> None:
        plants, constant = _plants_by_characteristic(builder)
        is_controlled = np.zeros(len(constant), bool)
        for sgens in plants.values():
            is_controlled[sgens] = True
        _check_plants(builder, is_controlled)
        builder.drop_limits("sgen", ("min_q_mvar", "max_q_mvar"), is_controlled)
        for characteristic, sgens in plants.items():
            _add_characteristic(builder, characteristic, np.array(sgens, int), constant)


def _plants_by_characteristic(
    builder: NetworkBuilder,
) -> tuple[dict[Characteristic, list[int]], Array]:
    """The supplied sgens that follow each characteristic, and each sgen's q if it is constant."""
    tables, units = builder.tables, reactive_units(builder)
    plants, constant = defaultdict[Characteristic, list[int]](list), np.zeros(len(units))
    for row, controller in of_class(tables, DER_CONTROLLER).items():
        saturates = np.isfinite(np.array(controller.saturate_sn_mva, float)).any()
        if saturates or controller.pqv_area is not None:
            refuse(tables, row, "a DERController's pqv_area and saturate_sn_mva are not modelled")
        if getattr(controller, "data_source", None) is not None:
            named = tables["controller"].named(np.array([row]))
            tables.notes.append(f"{named}: its data_source is not read; give it as a profile")
        if controller.q_model is None:
            continue
        sgens = elements_of(tables, row, tables["sgen"], controller.element_index)
        try:
            characteristic = characteristic_of(controller.q_model)
            if characteristic.form is Form.CONSTANT:
                constant[sgens], characteristic = characteristic.number, _CONSTANT
        except ValueError as reason:
            refuse(tables, row, f"DERController: {reason}")
            continue
        plants[characteristic] += sgens[units[sgens] >= 0].tolist()
    return plants, constant


def _check_plants(builder: NetworkBuilder, is_controlled: Array) -> None:
    sgen, is_free = builder.tables["sgen"], builder.dispatch.of["sgen"] >= 0
    rating = sgen.numbers("sn_mva")
    has_rating = np.isfinite(rating) & (rating > 0)
    sgen.fault(is_controlled & ~has_rating, "sn_mva", "a DERController needs a positive one")
    has_no_scale = is_controlled & is_free & ~(sgen.numbers("scaling", 1.0) > 0)
    sgen.fault(has_no_scale, "scaling", "must be positive, since it scales the controller's Q")
    builder.tables.raise_faults()
    if (draws := is_controlled & ~is_free & (sgen.numbers("p_mw") < 0)).any():
        builder.tables.notes.append(
            f"{sgen.named(draws)}: p_mw stays negative, though a DERController would set it to 0"
        )


def _add_characteristic(
    builder: NetworkBuilder, characteristic: Characteristic, sgens: Array, constant: Array
) -> None:
    """`Q = scaling sn_mva q`, with `p = P / (scaling sn_mva)`."""
    sgen, form, curve = builder.tables["sgen"], characteristic.form, characteristic.curve
    rating = scaled(sgen, "sn_mva")[sgens]
    power, q = active_power(builder, sgens), reactive_power(builder, sgens)
    is_free = builder.dispatch.of["sgen"][sgens] >= 0
    may_draw = is_free & ~(sgen.numbers("min_p_mw")[sgens] >= 0)
    p = power.scaled(np.divide(1, rating, out=np.zeros(len(sgens)), where=rating != 0))
    node = builder.grid.nodes(builder.tables, "sgen")[sgens]
    factor, inputs = Expressions(constant=rating), Expressions.of(Quantity.W, node)
    linear = Expressions(constant=0 * rating)  # the Q of the plants that need no law
    if curve is None:
        is_law = np.zeros(len(sgens), bool)
        linear += rating * constant[sgens]
    elif form is Form.PROPORTIONAL:  # the curve bends only where P turns negative
        is_law, inputs = may_draw, p
        linear = power * characteristic.number
    elif form is Form.OF_POWER:
        is_law, inputs = is_free, p
        linear += rating * curve.function(p.constant)
    elif form is Form.OF_VOLTAGE:
        is_law = rating != 0
    else:
        is_law, factor = is_free | (power.constant != 0), power
        sgen.fault(sgens[may_draw], "min_p_mw", "must not be negative with QModelCosphiVCurve")
    builder.equations.append((q + linear * -1.0).among(~is_law))
    laws = Laws(q, factor, inputs, np.full(len(sgens), curve), node).among(is_law)
    shares = each_alone(reactive_units(builder)[sgens[is_law]], Quantity.Q)
    builder.reactions.append(
        Reactions(Responses.aiming(Aims.of(law=builder.add_laws(laws)), shares))
    )
