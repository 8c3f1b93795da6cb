# @package _global_
# Model I with `patterns`: by default the paper's "fictitious" Gaussian beams.
defaults:
  - override /antenna: states
