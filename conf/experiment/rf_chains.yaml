# @package _global_
# Rate against RF chains, from one for each stream.
hydra:
  sweeper:
    params:
      +experiment/design: harmonics,harmonics_smooth,fixed,parasitic,parasitic_fixed
      solver: paper,fast
      power_dbm: 10
      rf_chains: range(6,12)
