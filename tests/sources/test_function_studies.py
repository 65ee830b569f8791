"""A channel function in sweeps, comparisons and training."""

import pytest
import torch

import torchstar
from tests.sources.test_function import SOURCE_FILE, placed, rayleigh, rayleigh_rate, rician
from torchstar import InputError

QUICK = {"method": "random", "samples": 400}


def test_any_keyword_and_a_link_files_keys_are_axes():
    rows = torchstar.sweep(rayleigh, {"elements": [3, 7], "power_dbm": [20, 30]}, **QUICK)
    assert len(rows) == 4
    for row in rows:
        expected = rayleigh_rate(row["elements"] * 10 ** (row["power_dbm"] / 10 - 3))
        assert abs(row["rate"] - expected) < 4 * row["simulated_rate_error"]


def test_a_sweep_resumes_only_while_the_function_is_the_same(cli, tmp_path):
    (tmp_path / "gain.txt").write_text("1e-3")
    (tmp_path / "mine.py").write_text(SOURCE_FILE.replace("=1e-3", "=np.loadtxt('gain.txt')"))
    command = "sweep mine.py:mine --vary N=4,8 --vary kind=los,nlos --method random --out a.csv"
    assert cli(command).code == 0
    table = (tmp_path / "a.csv").read_text()  # It has each point's seconds.
    assert cli(command).code == 0
    assert (tmp_path / "a.csv").read_text() == table
    (tmp_path / "gain.txt").write_text("2e-3")
    cli(command).refused("overwrite")

    def scaled(gain):
        return lambda rng, samples, elements=4: rician(rng, samples, elements, scatter=gain)

    torchstar.sweep(scaled(1), {"elements": [3]}, out="b.csv", **QUICK)
    with pytest.raises(InputError, match="overwrite"):
        torchstar.sweep(scaled(2), {"elements": [3]}, out="b.csv", **QUICK)


def test_compared_methods_meet_the_drops_of_solve(undrawn):
    rows = torchstar.compare(placed, methods=["es", "lbfgs"], drops=4)
    alone = float(torchstar.solve(placed, drops=4).rate)
    assert [row["simulated_rate"] for row in rows.values()] == pytest.approx([alone] * 2, abs=0.01)


class Aligned(torch.nn.Module):
    """It cancels the user link's phases once its weight is -1."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(-0.5))

    def forward(self, problem):
        angles = problem.links(1).user_link[:, 0, 0].angle()
        return problem.project(torch.exp(1j * self.weight * angles)[:, None].expand(-1, 2, -1))


@pytest.mark.parametrize("instantaneous", [False, True])
def test_a_network_learns_from_a_functions_drops(instantaneous):
    keys = {"steps": 30, "batch_size": 4, "learning_rate": 0.05, "validation_batches": 1}
    keys |= {"elements": 6, "protocol": "reflect", "instantaneous": instantaneous}
    assert torchstar.train(placed, network=Aligned(), **keys).weight.item() == pytest.approx(
        -1, abs=0.1
    )
