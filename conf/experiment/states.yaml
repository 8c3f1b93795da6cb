# @package _global_
# Rate against the number and the width of Gaussian beams, over random cells.
hydra:
  sweeper:
    params:
      +experiment/design: states
      solver: paper,fast
      channel: random
      channel.cells: 100
      patterns: gaussian
      patterns.half_magnitude_width_deg: 45,90
      patterns.count: range(5,95,15)
