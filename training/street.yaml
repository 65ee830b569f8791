# The recipe of checkpoints/street.safetensors. Apart from site and steps, these are the defaults.
site: street            # a preset or a placed scenario; its own users are not used
utility: max_min
precoder: optimal

layers: 3
width: 96
steps: 18000            # 6000 by default
batch_size: 48          # sets of users for each process; a batch has one number of users
draws: 4                # of the fading, for each set
learning_rate: 0.002
seed: 0
save_every: 200
validate_every: 1000
validation_batches: 3   # of 8 sets each, which are also solved in full

# Each pair is [low, high], drawn uniformly.
users:
  count: [2, 6]
  distance_m: [6, 25]   # from the surface, along the ground
  azimuth_deg: [-60, 60]  # from the normal on the user's side
  height_m: [1.5, 1.5]
  transmission_share: 0.5
  path_gain_db: [-70, -60]
  rician_db: [0, 10]
  spread_deg: [5, 25]
  direct_share: 0.5     # of users, who have a Rayleigh direct link with the next two
  direct_gain_db: [-130, -115]
  direct_spread_deg: [5, 20]
