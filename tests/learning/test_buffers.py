"""A user's buffer gives the same numbers in every layout."""

import pytest
import torch

import torchstar
from tests.helpers import link_arrays

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning", "ignore:Sparse"),
    pytest.mark.usefixtures("blank_figures"),
]
LINKS = torchstar.links_from_arrays(**link_arrays())
SHORT = {"steps": 3, "batch_size": 2, "validation_batches": 1, "max_iterations": 0, "samples": 4}
BAND = torch.eye(6) + 0.5 * torch.eye(6).roll(1, 0)
LAYOUTS = {
    "coo": BAND.to_sparse,
    "csr": BAND.to_sparse_csr,
    "expanded rows": lambda: torch.arange(1.0, 7).expand(6, 6),
    "expanded columns": lambda: torch.arange(1.0, 7)[:, None].expand(6, 6),
}


class Coupled(torch.nn.Module):
    def __init__(self, coupling, drifts=False):
        super().__init__()
        rng = torch.Generator().manual_seed(0)
        self.raw = torch.nn.Parameter(torch.randn(6, 4, generator=rng))
        self.register_buffer("coupling", coupling)
        self.drifts = drifts

    def forward(self, problem):
        if self.training and self.drifts:
            self.coupling = 0.5 * self.coupling
        mixed = (self.coupling @ self.raw + self.raw).T
        return problem.project(torch.complex(mixed[:2], mixed[2:]))


def dense(values):
    return values.to_dense().contiguous()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_method_gives_the_rate_of_its_dense_twin(layout):
    coupling = LAYOUTS[layout]()
    expected = torchstar.solve(LINKS, method=Coupled(dense(coupling))).rate
    torch.testing.assert_close(torchstar.solve(LINKS, method=Coupled(coupling)).rate, expected)
    rows = torchstar.sweep(LINKS, {"method": [Coupled(coupling)]})
    assert rows[0]["rate"] == pytest.approx(expected.item())


@pytest.mark.parametrize("drifts", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_resumed_training_gives_the_weights_of_its_dense_twin(layout, drifts, tmp_path):
    coupling = LAYOUTS[layout]()
    twin = torchstar.train(LINKS, network=Coupled(dense(coupling), drifts), **SHORT)
    for callback in (lambda *_: True, None):
        network = Coupled(coupling, drifts)
        resumed = torchstar.train(LINKS, network=network, out=tmp_path, callback=callback, **SHORT)
    torch.testing.assert_close(resumed.raw, twin.raw)
    torch.testing.assert_close(dense(resumed.coupling), twin.coupling)
    assert resumed.coupling.layout == coupling.layout
    stored = torchstar.solve(LINKS, method=network, checkpoint=tmp_path / "warmstart.safetensors")
    torch.testing.assert_close(stored.rate, torchstar.solve(LINKS, method=twin).rate)


class Mixed(torchstar.Utility):
    def __init__(self, mixing):
        super().__init__()
        self.register_buffer("mixing", mixing)

    def forward(self, channels, system):
        ramp = torch.arange(6).to(self.mixing.dtype)[:, None]
        weights = (self.mixing @ ramp)[: channels.shape[-1], 0]
        return (weights * channels.abs().square().sum(-2)).sum(-1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_utility_gives_the_value_of_its_dense_twin(layout):
    mixing = LAYOUTS[layout]()
    options = {"starts": 1, "max_iterations": 2}
    given, twin = (
        torchstar.solve(LINKS, utility=Mixed(m), **options) for m in (mixing, dense(mixing))
    )
    assert given.value.item() == pytest.approx(twin.value.item(), rel=1e-6, abs=0)
    torch.testing.assert_close(dense(given.utility.mixing), twin.utility.mixing)


def test_a_sparse_gradient_is_refused():
    class Table(torch.nn.Embedding):
        def forward(self, problem):
            return problem.project(super().forward(torch.arange(2)) + 1j)

    with pytest.raises(torchstar.InputError, match="Table has a sparse gradient"):
        torchstar.train(LINKS, network=Table(2, 6, sparse=True), **SHORT)
