"""Design a surface for your own channel matrices, and check its rate with your own formula."""

import numpy as np

import torchstar

rng = np.random.default_rng(0)
snapshots, antennas, elements, users = 400, 8, 32, 3


def rician(gain_db: float, *shape: int) -> np.ndarray:
    """Snapshots of a link that has half its power in a fixed part. Put your own links here."""
    fixed = np.exp(2j * np.pi * rng.random(shape))
    fading = rng.normal(size=(snapshots, *shape, 2)) @ [1, 1j] / np.sqrt(2)
    return 10 ** (gain_db / 20) * (fixed + fading) / np.sqrt(2)


bs_link, user_link = rician(-70, antennas, elements), rician(-65, users, elements)
side = [0, 1, 1]  # transmission, reflection, reflection
links = torchstar.links_from_arrays(bs_link, user_link, side=side, noise_dbm=-95, power_dbm=30)
solution = torchstar.solve(links)  # designs on the first three quarters, reports on the last
print(f"delivered: {solution.rate:.3f} ± {solution.simulated_rate_error:.3f} bit/s/Hz")

# h_k = G·(φ ∘ q_k), with nothing conjugated; optimal_precoder takes it over the noise's amplitude.
phi = solution.coefficients.numpy()[side]
channels = np.einsum("smn,kn,skn->smk", bs_link, phi, user_link)[300:] / np.sqrt(10**-12.5)
print(f"by hand:   {torchstar.optimal_precoder(channels, power=1.0).rate.mean():.3f} bit/s/Hz")
