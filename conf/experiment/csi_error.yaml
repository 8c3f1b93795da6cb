# @package _global_
# Rate against the error of the channel estimate, over several draws of that error.
hydra:
  sweeper:
    params:
      +experiment/design: harmonics,states,fixed,parasitic,parasitic_fixed
      solver: paper,fast
      csi_error: 0,0.05,0.1,0.15,0.2
      seed: range(8)
