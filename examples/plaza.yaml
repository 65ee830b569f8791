# A site of your own: a surface on a facade, and a mast across the square.
carrier_ghz: 3.5
noise_dbm: -95
power_dbm: 35
surface: {rows: 8, columns: 8, spacing: 0.5, position: [0, 0, 3], facing_deg: 0}
base_station:
  antennas: 8
  spacing: 0.5
  position: [40, 15, 10]
  path_gain_db: -72
  rician_db: 6
  scattering: {spread_deg: 20}
  departure: {spread_deg: 20}
users:  # those of the moment; training draws its own
  - {position: [-8, 3, 1.5], path_gain_db: -63, rician_db: 4, scattering: {spread_deg: 15}}
  - {position: [12, -7, 1.5], path_gain_db: -66, rician_db: 8, scattering: {spread_deg: 10}}
