"""A published sum-rate set-up, the preset `three_users`, with a surface for each known channel.

The set-up is that of T. Jiang, H. V. Cheng and W. Yu, "Learning to Reflect and to Beamform for
Intelligent Reflecting Surface with Implicit Channel Estimation", IEEE JSAC, 2021. They have
2.791 bit/s/Hz for random phases, and 5.446 for block coordinate descent.

Usage: python known_channels.py [DRAWS]
As a command: torchstar solve three_users --instantaneous --utility sum_rate --protocol ts
"""

import sys

import torchstar

drops = int(sys.argv[1]) if sys.argv[1:] else 1000
for name, method in (("random phases", "random"), ("optimised", None)):
    # With users on one side only, time switching is a plain reflecting surface.
    solution = torchstar.solve(
        "three_users",
        method=method,
        instantaneous=True,
        utility="sum_rate",
        protocol="ts",
        drops=drops,
    )
    print(f"{name}: {solution.rate:.3f} ± {solution.simulated_rate_error:.3f} bit/s/Hz")
