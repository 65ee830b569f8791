import numpy as np

import torchstar
from torchstar.io.fingerprint import fingerprint


def test_a_link_set_has_the_fingerprint_of_release_0_4_unless_it_uses_a_newer_key():
    hops = np.arange(1, 25).reshape(2, 3, 4) * 1e-4j, np.arange(1, 17).reshape(2, 2, 4) * 1e-4
    keys = {"side": "tr", "noise_dbm": -90, "power_dbm": 30, "snapshot_axis": "first"}
    plain, *others = (
        fingerprint(torchstar.links_from_arrays(*hops, **keys, **more))
        for more in ({}, {"served": [1, 0]}, {"served": [0, 1]}, {"frequencies_ghz": [3.5]})
    )
    assert plain == "0ea5cb0390903bdd5b099c5c357b69173c89750ddd74edd15572f2330bba6a54"
    assert len({plain, *others}) == 4
