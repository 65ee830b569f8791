# The recipe of checkpoints/warmstart.safetensors. These are also the defaults of every key.
layers: 8
width: 24
steps: 24000
batch_size: 16          # scenarios for each process; a batch has one grid, M and K
learning_rate: 0.003    # the peak, between a short warm-up and a cosine decay
seed: 0
save_every: 200         # steps between the saves that a killed run resumes from
validate_every: 1000
validation_batches: 24  # of 8 directional scenarios each, with ideal hardware

# Each pair is [low, high], drawn uniformly.
scenarios:
  rows: [4, 16]
  columns: [4, 16]
  users: [1, 12]
  antennas: [32, 128]
  spacing: [0.125, 0.5]
  spread_deg: [3, 40]
  azimuth_deg: [-60, 60]
  elevation_deg: [-30, 30]
  snr_db: [-10, 30]       # P·ρ·N in the middle of the users' range of path gains
  gain_range_db: 30       # the width of that range
  isotropic_share: 0.06   # of links, and again of whole scenarios
  impaired_share: 0.25    # of scenarios, which draw the next two
  kappa: [0, 0.15]
  phase_concentration: [0.5, 16]
  unequal_share: 0.15     # of batches, whose priorities and weights span a factor of 8
