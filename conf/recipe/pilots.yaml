# @package _global_
# `trihybrid train recipe=pilots`: from the received pilots to the hybrid precoder, for one site.
pilots:
  symbols: 24 # two soundings of three users with four antennas
data:
  source: munich
  batch_size: 8
  validation_batches: 8
cells:
  users: [3]
checkpoint: shipped # its layers are where the precoder begins
model:
  turn_share: null
default_epochs:
  fast: 8
  paper: 8
learning_rate: 0.012
evaluation:
  cells: 256
  unseen: san_francisco
