"""The delivered rate against the power, for a STAR-RIS and a conventional one, as power.png.

`torchstar sweep street --vary power_dbm=20:10:40 --vary protocol=es,conventional` does the same.
"""

from matplotlib.figure import Figure

import torchstar

powers = [20, 30, 40]
batch = torchstar.Statistics.stack(
    [torchstar.load("street", overrides={"power_dbm": power}) for power in powers]
)
figure = Figure(figsize=(4.5, 3.2), layout="constrained")
plot = figure.subplots()
for protocol, label in (("es", "STAR-RIS"), ("conventional", "conventional RIS")):
    solution = torchstar.solve(batch, protocol=protocol, starts=1, samples=300)
    plot.errorbar(powers, solution.rate, solution.simulated_rate_error, marker="o", label=label)
    print(label, [round(rate, 2) for rate in solution.rate.tolist()])
plot.set(xlabel="power (dBm)", ylabel="worst user's delivered rate (bit/s/Hz)")
plot.legend()
figure.savefig("power.png", dpi=200)
