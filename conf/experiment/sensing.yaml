# @package _global_
# For `trihybrid compare`: the rate against the floor on two targets' EIRP, by antenna.
defaults:
  - override /channel: traced

channel:
  cells: 2
  tx_array: [4, 4]
sensing:
  directions_deg: [[90, 30], [95, -40]]
stage: hybrid
save_solutions: false
over: sensing.eirp_dbm=10,20,23,25
designs:
  - [fixed, antenna=fixed]
  - [states, antenna=states]
  - [harmonics, antenna=harmonics]
