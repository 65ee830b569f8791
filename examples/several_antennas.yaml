# Two users with different numbers of antennas, one on each side of the surface.
#
#   torchstar solve examples/several_antennas.yaml --utility sum_rate
carrier_ghz: 3.5
noise_dbm: -95
power_dbm: 40
surface: {rows: 8, columns: 8, spacing: 0.5, position: [0, 0, 4], facing_deg: 90}
base_station: {antennas: 16, position: [-25, 40, 12], path_gain_db: -74, departure: uncorrelated}
users:
  - {position: [-5, -7, 1.5], antennas: 3, path_gain_db: -66, rician_db: 3}
  - {position: [12, 6, 1.5], antennas: 2, facing_deg: 90, path_gain_db: -67, rician_db: 3}
