# @package _global_
# The other antennas on the cells of `states`.
hydra:
  sweeper:
    params:
      +experiment/design: harmonics,fixed,parasitic_fixed
      solver: paper,fast
      channel: random
      channel.cells: 100
