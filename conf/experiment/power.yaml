# @package _global_
# Rate against the power of each antenna.
hydra:
  sweeper:
    params:
      +experiment/design: harmonics,states,fixed,parasitic,parasitic_fixed
      solver: paper,fast
      power_dbm: range(-20,15,5)
