# @package _global_
# Throughput against the users' speed, for several periods of the patterns and for fixed antennas.
defaults:
  - override /channel: traced

channel:
  cells: 4
  tx_array: [8, 8]
power_dbm: 5
slots: 96
plots: false

hydra:
  sweeper:
    params:
      +experiment/tracking: patterns_every_4,patterns_every_32,patterns_once,fixed_antennas
      speed_m_s: 0,3,10,30
