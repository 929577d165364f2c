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
#: Each bent piece is cut into this many parts, whose ends are the anchors of the curve.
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
    """One Q model. The `number` of a constant model may be an array, with a q for each plant."""

    form: Form
    curve: Curve | None = None
    number: Any = 0.0


def characteristic_of(model: Any) -> Characteristic:
    """The curve of a `q_model`. Raises ValueError, with the reason, if it is not modelled."""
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
            curve = _of_exact_class(model.qv_curve, "QVCurve")
            return _q_of_voltage(*_points(curve.vm_points_pu, curve.q_points_pu))
        case "QModelCosphiVCurve":
            curve = _of_exact_class(model.cosphi_v_curve, "CosphiVCurve")
            return _cos_phi_of_voltage(*_points(curve.vm_points_pu, curve.cosphi_points))
        case "QModelCosphiPCurve":
            curve = _of_exact_class(model.cosphi_p_curve, "CosphiPCurve")
            return _cos_phi_of_power(*_points(curve.p_points_pu, curve.cosphi_points))
    if isinstance(model, str):
        raise ValueError(
            f"its q_model is only the name {model!r}, which is all that pandapower saves"
        )
    raise ValueError(f"its q_model {class_of(model)} is not modelled")


def _of_exact_class(curve: Any, name: str) -> Any:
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
    """Points (x, tan φ) of a curve that is straight in cos φ, and which points are corners.

    Where φ changes sign, cos φ passes through 1 and tan φ leaves zero like a square root. The
    points therefore crowd towards φ = 0.
    """
    if not all(0 < abs(value) <= 1 for value in cos_phi):
        raise ValueError("its cos phi must be between -1 and 1, and not 0")
    angle = np.sign(cos_phi) * np.arccos(np.abs(cos_phi))
    xs, angles, corners = [x[0]], [angle[0]], [0]
    for (x_a, phi_a), (x_b, phi_b) in pairwise(zip(x, angle, strict=True)):
        stops = [phi_a, 0.0, phi_b] if phi_a * phi_b < 0 else [phi_a, phi_b]
        for first, last in pairwise(stops):
            roots = np.sign([first, last]) * np.sqrt(np.abs([first, last]))
            root = np.linspace(roots[0], roots[1], 2 if phi_a == phi_b else _POINTS_IN_PHI)[1:]
            phi = root * np.abs(root)
            share = 1.0 if phi_a == phi_b else _share_of_the_way(phi, phi_a, phi_b)
            xs += np.atleast_1d(x_a + share * (x_b - x_a)).tolist()
            angles += phi.tolist()
        corners.append(len(xs) - 1)
    return np.array(xs), np.tan(angles), np.array(corners)


def _anchors(corners: Array) -> Array:
    """The corners, and a few points on each bent piece."""
    between = np.linspace(corners[:-1], corners[1:], _ANCHORS_PER_PIECE + 1).round().astype(int)
    return np.union1d(corners, between)


def _share_of_the_way(phi: Array, first: float, last: float) -> Array:
    """How far some angles lie between two, in `sign(φ) (1 - cos φ)` as pandapower interpolates."""
    at, start, end = (np.sign(a) * 2 * np.sin(a / 2) ** 2 for a in (phi, first, last))
    return np.asarray((at - start) / (end - start))


def _with_flat_ends(w: Array, y: Array, corners: Array, anchors: Array) -> Curve:
    width, height = np.ptp(w) or 1.0, np.ptp(y) or 1.0
    x = np.r_[w[0] - width, w, w[-1] + width]
    return Curve(x, np.r_[y[0], y, y[-1]], corners + 1, anchors + 1, width, height)
