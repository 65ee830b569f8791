"""From a circuit model of an element to the file for a surface's controller.

The element is a thin sheet with a series resonator, which a varactor tunes. This writes its table
of states as element.csv, and the design for the preset `street` as surface.csv.
"""

import csv

import numpy as np

import torchstar

FREE_SPACE_OHM, CARRIER_HZ = 376.7, 3.5e9
LOSS_OHM, INDUCTANCE_H = 8.0, 30e-9


def coefficients(bias_v: np.ndarray) -> np.ndarray:
    """Transmission and reflection [states, 2] as a network analyser shows them: S21 and S11."""
    capacitance = 0.16e-12 / np.sqrt(1 + bias_v / 0.9)
    omega = 2 * np.pi * CARRIER_HZ
    impedance = LOSS_OHM + 1j * omega * INDUCTANCE_H + 1 / (1j * omega * capacitance)
    transmission = 2 * impedance / (2 * impedance + FREE_SPACE_OHM)
    return np.stack([transmission, transmission - 1], -1)


bias = np.array([0, 0.5, 1.5, 3, 4.5, 7, 11, 18])
with open("element.csv", "w", newline="", encoding="utf-8") as file:
    table = csv.writer(file)
    table.writerow(
        ["label", "transmission_db", "transmission_deg", "reflection_db", "reflection_deg"]
    )
    for volts, pair in zip(bias, coefficients(bias), strict=True):
        cells = np.stack([20 * np.log10(abs(pair)), np.angle(pair, deg=True)], -1)
        table.writerow([f"{volts:g} V", *cells.round(2).ravel()])

ideal = torchstar.solve("street")
nearest = torchstar.solve(
    "street", states="element.csv", start=ideal.coefficients, max_iterations=0
)
designed = torchstar.solve("street", states="element.csv", out="surface.csv")
for name, each in (("ideal", ideal), ("nearest states", nearest), ("designed", designed)):
    print(f"{name}: {each.rate:.2f} ± {each.simulated_rate_error:.2f} bit/s/Hz")
