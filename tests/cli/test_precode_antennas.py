import numpy as np
import pytest


def test_precode_gives_one_user_with_two_antennas_its_water_filling_capacity(cli):
    np.savez("c.npz", channels=np.diag([2, 1j]) * 1e-6, noise_dbm=-90, power_dbm=30, owner=[0, 0])
    record = cli("precode c.npz --utility sum_rate --json").json
    assert (record["users"], record["owner"]) == (1, [0, 0])
    assert record["rate"] == pytest.approx(np.log2(1 + 4 * 7 / 8) + np.log2(1 + 1 / 8), abs=1e-4)
    assert cli("precode c.npz --utility sum_rate").out.split()[-1] == "1"  # watt, of both streams
    cli("precode c.npz --set owner=[0,0,1]").refused("owner")
