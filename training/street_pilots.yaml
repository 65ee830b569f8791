# The network in the manual's picture of the net rate against the coherence length. It is not shipped.
site: street
pilot_dbm: 23
utility: max_min
observes: pilots
patterns: 4             # with the precoder's round and 4 users, 20 symbols
layers: 2
width: 96
steps: 2000
batch_size: 128
learning_rate: 0.006
