"""A MATPOWER case of our own, with the awkward parts of real ones."""

import numpy as np

CASE = """function mpc = harbour
% Süd: taps, a shift, charged transformers, a reversed parallel branch, idle parts
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
	10	3	0	0	0	0	1	1	0	220	1	1.08	0.92;
	20	2	60	20	0	0	1	1	0	220	1	1.08	0.92;
	30	1	90	25	1	12	1	1	0	110	1	1.06	0.94;
	45	2	40	10	0	0	1	1	0	220	1	1.08	0.92;
	50	4	5	1	0	0	1	1	0	110	1	1.08	0.92;
];
mpc.gen = [
	10	0	0	80	-80	1.02	100	1	300	0;
	20	30	0	Inf	-Inf	1.02	100	1	90	10;
	45	20	0	40	-40	1.02	100	1	70	0;
	45	0	0	40	-40	1.00	100	0	70	0;
];
mpc.branch = [
	10	20	0.01	0.05	0.04	70	0	0	0	0	1	-30	30;
	20	10	0.012	0.06	0.03	60	0	0	0	0	1	-20	25;
	30	20	0.002	0.04	0	90	0	0	1.02	0	1	-30	30;
	45	30	0.003	0.05	0.02	45	0	0	0.97	2	1	-30	30;
	10	45	0.02	0.08	0.05	0	0	0	0	0	1	-360	3;
	10	30	0.02	0.08	0.05	50	0	0	0	0	0	-30	30;
	30	50	0.02	0.08	0	50	0	0	0	0	0	0	0;
];
mpc.gencost = [
	2	0	0	3	0.01	12	5	0	0	0;
	1	0	0	3	10	400	50	1400	90	2800;
	2	0	0	2	28	0	0	0	0	0;
	2	0	0	2	1	0	0	0	0	0;
];
mpc.bus_name = {'North 5% [a]'; 'Mill''s'; 'Town'; 'Dock'; 'Old'};
"""
DCLINE = """
mpc.dcline = [10 30 1 5 4 0 0 1.02 1 2 15 -8 8 -5 5 0.5 0.02];
mpc.dclinecost = [2 0 0 2 1.5 0];
"""


def matrix(name):
    body = CASE.split(f"mpc.{name} = [")[1].split("];")[0]
    return np.array([row.split() for row in body.strip().rstrip(";").split(";")], dtype=float)


def admittances():
    """The bus admittance matrix by MATPOWER's manual, over the four active buses."""
    bus = matrix("bus")[:4]
    position = {number: k for k, number in enumerate(bus[:, 0])}
    y_bus = np.diag(bus[:, 4] + 1j * bus[:, 5]) / 50
    for fr, to, r, x, b, *_, ratio, shift, status, _, _ in matrix("branch"):
        if status:
            y, tap = 1 / (r + 1j * x), (ratio or 1) * np.exp(1j * np.radians(shift))
            ends = np.ix_(*[[position[fr], position[to]]] * 2)
            y_bus[ends] += [
                [(y + 0.5j * b) / abs(tap) ** 2, -y / tap.conjugate()],
                [-y / tap, y + 0.5j * b],
            ]
    return y_bus


def write(folder, text=CASE, name="case.m", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name
