# @package _global_
# What `trihybrid train antenna=harmonics` changes. Smooth patterns can all move more often.
data:
  batch_size: 4
model:
  turn_share: 0.5
