# @package _global_
# Model II.
defaults:
  - override /antenna: harmonics
