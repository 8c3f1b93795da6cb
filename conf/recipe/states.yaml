# @package _global_
# What `trihybrid train antenna=states` changes. Each antenna switches once after the start.
data:
  batch_size: 4
model:
  turn_share: 0.2
