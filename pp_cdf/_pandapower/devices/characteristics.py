"""The Q models of pandapower's `DERController`, as curves in units of the plant's rating."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from pp_cdf._core.network.curves import Curve
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.controllers import class_of

#: Points along each bent piece. With these, a polyline is within a millionth of the curve.
_POINTS_IN_W, _POINTS_IN_PHI = 65, 513
_ANCHORS_PER_PIECE = 4
Points = tuple[float, ...]


class Form(Enum):
    """How q follows from p and from w, the squared voltage."""

    CONSTANT = auto()  # q = number
    PROPORTIONAL = auto()  # q = number max(p, 0), which is also the curve
    OF_POWER = auto()  # q = curve(p)
    OF_VOLTAGE = auto()  # q = curve(w)
    FACTOR_OF_VOLTAGE = auto()  # q = p curve(w)


@dataclass(frozen=True, eq=False)
class Characteristic:
    """One Q model. A constant may have a number for each plant."""

    form: Form
    curve: Curve | None = None
    number: Any = 0.0


def characteristic_of(model: Any) -> Characteristic:
    """Raises ValueError, with the reason, for a model that cannot be stated."""
    match class_of(model):
        case "QModelConstQ":
            return Characteristic(Form.CONSTANT, number=np.array(model.q_pu, float))
        case "QModelCosphiSn":
            return Characteristic(Form.CONSTANT, number=float(model.cosphi))
        case "QModelCosphiP":
            return _proportional(float(model.q_setpoint_pu))
        case "QModelCosphiPQ" if model.cosphi != 0:
            return _proportional(float(model.q_setpoint_pu / abs(model.cosphi)))
        case "QModelQVCurve":
            curve = _plain(model.qv_curve, "QVCurve")
            return _q_of_voltage(*_points(curve.vm_points_pu, curve.q_points_pu))
        case "QModelCosphiVCurve":
            curve = _plain(model.cosphi_v_curve, "CosphiVCurve")
            return _cos_phi_of_voltage(*_points(curve.vm_points_pu, curve.cosphi_points))
        case "QModelCosphiPCurve":
            curve = _plain(model.cosphi_p_curve, "CosphiPCurve")
            return _cos_phi_of_power(*_points(curve.p_points_pu, curve.cosphi_points))
    raise ValueError(f"its q_model {class_of(model)} is not modelled")


def _plain(curve: Any, name: str) -> Any:
    if class_of(curve) != name:
        raise ValueError(f"its curve {class_of(curve)} is not modelled")
    return curve


def _points(x: Any, y: Any) -> tuple[Points, Points]:
    x, y = np.array(x, float), np.array(y, float)
    is_sound = x.ndim == 1 and x.shape == y.shape and len(x) and np.isfinite([x, y]).all()
    if not (is_sound and x[0] >= 0 and (np.diff(x) > 0).all()):
        raise ValueError("its curve needs finite points in rising order, from zero up")
    return tuple(x), tuple(y)


@lru_cache
def _proportional(slope: float) -> Characteristic:
    x, y = np.array([-1.0, 0, 1]), np.array([0, 0, slope])
    return Characteristic(
        Form.PROPORTIONAL, Curve(x, y, np.array([1]), np.array([1]), 1.0, 1.0), slope
    )


@lru_cache
def _q_of_voltage(vm: Points, q: Points) -> Characteristic:
    pieces = [
        np.linspace((vm_a, q_a), (vm_b, q_b), 2 if q_a == q_b else _POINTS_IN_W)
        for (vm_a, q_a), (vm_b, q_b) in pairwise(zip(vm, q, strict=True))
    ]
    corners = np.cumsum([0, *(len(piece) - 1 for piece in pieces)])
    points = np.concatenate([[(vm[0], q[0])], *(piece[1:] for piece in pieces)])
    return Characteristic(
        Form.OF_VOLTAGE, _with_flat_ends(points[:, 0] ** 2, points[:, 1], corners, corners)
    )


@lru_cache
def _cos_phi_of_voltage(vm: Points, cos_phi: Points) -> Characteristic:
    x, tan_phi, corners = _tan_phi(vm, cos_phi)
    return Characteristic(
        Form.FACTOR_OF_VOLTAGE, _with_flat_ends(x**2, tan_phi, corners, _anchors(corners))
    )


@lru_cache
def _cos_phi_of_power(p: Points, cos_phi: Points) -> Characteristic:
    if p[0] > 0:
        p, cos_phi = (0.0, *p), (cos_phi[0], *cos_phi)
    x, tan_phi, corners = _tan_phi(p, cos_phi)
    x, tan_phi = np.r_[-1, x, x[-1] + 1], np.r_[0, tan_phi, tan_phi[-1]]
    return Characteristic(
        Form.OF_POWER, Curve(x, x * tan_phi, corners + 1, _anchors(corners) + 1, 1.0, 1.0)
    )


def _tan_phi(x: Points, cos_phi: Points) -> tuple[Array, Array, Array]:
    """Points on a curve whose cos φ is straight, through 1 between the signs; and its corners.

    There tan φ leaves zero as a square root, so the points crowd towards it.
    """
    if not all(0 < abs(value) <= 1 for value in cos_phi):
        raise ValueError("its cos phi must be between -1 and 1, and not 0")
    angle = np.sign(cos_phi) * np.arccos(np.abs(cos_phi))
    xs, angles, corners = [x[0]], [angle[0]], [0]
    for (x_a, a), (x_b, b) in pairwise(zip(x, angle, strict=True)):
        stops = [a, 0.0, b] if a * b < 0 else [a, b]
        for first, last in pairwise(stops):
            roots = np.sign([first, last]) * np.sqrt(np.abs([first, last]))
            root = np.linspace(roots[0], roots[1], 2 if a == b else _POINTS_IN_PHI)[1:]
            phi = root * np.abs(root)
            share = 1.0 if a == b else (_fall(phi) - _fall(a)) / (_fall(b) - _fall(a))
            xs += np.atleast_1d(x_a + share * (x_b - x_a)).tolist()
            angles += phi.tolist()
        corners.append(len(xs) - 1)
    return np.array(xs), np.tan(angles), np.array(corners)


def _anchors(corners: Array) -> Array:
    """The corners, and a few points on each bent piece."""
    between = np.linspace(corners[:-1], corners[1:], _ANCHORS_PER_PIECE + 1).round().astype(int)
    return np.union1d(corners, between)


def _fall(phi: Any) -> Any:
    """`1 - cos φ` with the sign of φ, which is what pandapower interpolates."""
    return np.sign(phi) * 2 * np.sin(phi / 2) ** 2


def _with_flat_ends(w: Array, y: Array, corners: Array, anchors: Array) -> Curve:
    width, height = np.ptp(w) or 1.0, np.ptp(y) or 1.0
    x = np.r_[w[0] - width, w, w[-1] + width]
    return Curve(x, np.r_[y[0], y, y[-1]], corners + 1, anchors + 1, width, height)
