# @package _global_
# Fixed antennas with `fixed_pattern`.
defaults:
  - override /antenna: fixed
