"""A paper's figure: the sum rate of an ordinary RIS on known, sparse millimetre-wave channels."""
# mypy: allow-untyped-defs, allow-untyped-calls

import numpy as np

import torchstar


def mmwave(rng, samples, elements=64, antennas=8, users=3, paths=4):
    """Each link is a sum of a few paths between linear arrays, with random angles and gains."""

    def link(count, rows, columns, gain_db):
        shape = (samples, count, paths)
        gains = rng.normal(0, (2 * paths) ** -0.5, (*shape, 2)) @ [1, 1j] * 10 ** (gain_db / 20)
        sines = np.sin(rng.uniform(-np.pi / 2, np.pi / 2, (2, *shape, 1)))
        left = np.exp(1j * np.pi * sines[0] * np.arange(rows))
        right = np.exp(1j * np.pi * sines[1] * np.arange(columns))
        return np.einsum("scp,scpr,scpn->scrn", gains, left, right).reshape(samples, -1, columns)

    first, second = link(1, antennas, elements, -85), link(users, 1, elements, -75)
    direct, levels = link(users, 1, antennas, -130), {"noise_dbm": -90, "power_dbm": 35}
    return torchstar.links_from_arrays(first, second, direct_link=direct, side="r", **levels)


def figure(samples=200, elements=(16, 32, 64, 96, 128)):
    curves = {
        "Continuous phases": {"protocol": "reflect"},
        "1-bit phases": {"protocol": "reflect", "phase_bits": 1},
        "Random phases": {"protocol": "reflect", "method": "random"},
        "Without RIS": {"method": "no_surface"},
    }
    problem = {"utility": "sum_rate", "instantaneous": True, "samples": samples}
    plot = {"plot": "rate.pdf", "xlabel": "Number of elements $N$", "ylabel": "Sum rate (bit/s/Hz)"}
    return torchstar.sweep(mmwave, {"elements": elements}, curves=curves, **problem, **plot)


if __name__ == "__main__":
    for row in figure():
        print(f"{row['curve']}, N = {row['elements']}: {row['rate']:.2f} bit/s/Hz")
