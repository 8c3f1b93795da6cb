# @package _global_
# Every kind of antenna on one cell.
hydra:
  sweeper:
    params:
      +experiment/design: harmonics,states,fixed,parasitic,parasitic_fixed
      solver: paper,fast
