# The recipe of checkpoints/three_users.safetensors. From patterns on, these are the defaults.
site: three_users       # a preset, a scenario or a link file
pilot_dbm: 30
utility: sum_rate
observes: pilots
patterns: 4             # with the precoder's round and 3 users, 15 symbols

layers: 3
width: 128
steps: 4500
batch_size: 256         # channels, each of a new drop
learning_rate: 0.005
seed: 0
