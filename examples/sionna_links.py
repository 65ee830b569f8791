"""Traces Sionna RT's street canyon into a link file. It needs `pip install sionna-rt`, and on a CPU
LLVM 19, whose library the variable DRJIT_LIBLLVM_PATH names. Then: torchstar solve canyon.npz

An 8×8 surface hangs across the street. Two users wander in front of it, and two behind it.
"""

import numpy as np
from sionna import rt

SNAPSHOTS, AT_ONCE = 400, 50
SURFACE, STATION = [0.0, 0.0, 5.0], [55.0, 5.0, 10.0]  # Unturned, the surface faces +x.
HOMES = np.array([[-10, -3, 1.5], [-18, 4, 1.5], [9, -4, 1.5], [16, 3, 1.5]])
SIDE = (HOMES[:, 0] > 0).astype(int)


def array(rows: int, columns: int) -> rt.PlanarArray:
    return rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")


def from_surface(places: np.ndarray, antennas: int) -> np.ndarray:
    """The links [places, antennas, N] between the surface's elements and each place."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency, scene.tx_array, scene.rx_array = 3.5e9, array(8, 8), array(1, antennas)
    scene.add(rt.Transmitter("surface", position=SURFACE))
    for index, place in enumerate(places.tolist()):
        scene.add(rt.Receiver(f"node-{index}", position=place))
    paths = rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000)
    # Normalised delays would drop each link's carrier phase.
    gains = paths.cir(normalize_delays=False, out_type="numpy")[0][:, :, 0, :, :, 0]
    # Isotropic elements receive on both faces. Only paths that leave by a node's own face belong to
    # it.
    own_face = np.cos(paths.phi_t.numpy()[:, 0]) * places[:, :1] > 0
    links = (gains * own_face[:, None, None]).sum(-1)
    # Sionna counts column by column from the top, and torchstar row by row from the bottom.
    return (
        links.reshape(len(places), antennas, 8, 8)
        .swapaxes(-1, -2)[..., ::-1, :]
        .reshape(links.shape)
    )


wander = np.random.default_rng(0).uniform(-1.5, 1.5, (SNAPSHOTS, *HOMES.shape)) * [1, 1, 0]
groups = (HOMES + wander).reshape(-1, AT_ONCE * len(HOMES), 3)
user_link = np.concatenate([from_surface(group, 1) for group in groups])
np.savez(
    "canyon.npz",
    # Traced from the surface, G is M×N already. Traced towards it, transpose without conjugating.
    bs_link=from_surface(np.array([STATION]), 16)[0],
    user_link=user_link.reshape(SNAPSHOTS, len(HOMES), -1),
    side=SIDE,
    noise_dbm=-104,
    power_dbm=30,
)
