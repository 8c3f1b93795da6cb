# @package _global_
# For `trihybrid compare`: the rate against the floor on two targets' EIRP, on the shipped cell.
sensing:
  directions_deg: [[90, 30], [80, -40]]
stage: hybrid
save_solutions: false
over: sensing.eirp_dbm=25,36,40,42
designs:
  - [fixed, antenna=fixed]
  - [states, antenna=states]
  - [harmonics, antenna=harmonics]
