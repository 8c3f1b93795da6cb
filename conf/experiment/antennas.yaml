# @package _global_
# Rate against the number of antennas: the array's first N elements.
hydra:
  sweeper:
    params:
      +experiment/design: harmonics,harmonics_smooth,fixed,parasitic,parasitic_fixed
      solver: paper,fast
      power_dbm: 10
      antennas: range(10,115,15)
