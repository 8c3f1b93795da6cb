# @package _global_
# Model II with less freedom.
defaults:
  - override /antenna: harmonics

antenna:
  rho: 0.9
