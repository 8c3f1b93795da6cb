# When reconfigurable antennas pay: their gain over the best fixed element, on traced cells.
#
# Settings (the default comes first):
#   designs=[states,slants,harmonics,nonnegative]    states are those of patterns=
#   designs=[movable,rotatable]         against the best fixed array of the same aperture
#   coupling=[none,passive]             the paper's model, and an array that conserves energy
#   base.side=6  base.spacing=0.5  base.spread_deg=120  base.tilt_deg=0
#   vary.side=[3,4,10]  vary.spacing=[0.25,0.75,1]  vary.spread_deg=[10,40]  vary.tilt_deg=[45,180]
#                                       one at a time around base; vary=null solves base alone
#   tx_array=[rows,columns]             your own array in place of the square, or a list of each
#                                       element's [x,y,z] in wavelengths
#   patterns=dipoles, patterns.feeds=   a whole array's network, against its best single state
#   path=FILE                           pools from `trihybrid trace`; default: two shipped cities
#   cells=16  users=3                   cells from each pool, and users in each cell
#   power_dbm=0  power_limit=antenna  noise_dbm=-90  streams=2  rf_chains=  effort=0.5  seed=0
#   study=layouts|ladder                ladder: the paper's model, a passive array, pilots, neighbours
#                                       and 5G throughput in turn, on drops among three stations
#   ladder.drops=8  ladder.cooperation=[none,coordinated]
#   ladder.pilot_symbols=180  ladder.coherence_symbols=5000
#
# Examples:
#   trihybrid payoff out=payoff
#   trihybrid payoff patterns=parasitic designs=states vary=null
#   trihybrid payoff study=ladder designs=states
defaults:
  - _self_
  - patterns: gaussian

patterns:
  magnitude: null
  slant_deg: null

study: layouts
ladder:
  drops: 8
  cooperation: [none, coordinated]
  pilot_symbols: 180
  coherence_symbols: 5000

designs: [states, slants, harmonics, nonnegative]
coupling: [none, passive]
base:
  side: 6 # elements along each side of the array
  spacing: 0.5 # wavelengths
  spread_deg: 120 # the sector that holds a cell's users
  tilt_deg: 0 # each user is turned by up to this angle
vary:
  side: [3, 4, 10]
  spacing: [0.25, 0.75, 1]
  spread_deg: [10, 40]
  tilt_deg: [45, 180]

tx_array: null # base.side by base.side
path: null
cells: 16
users: 3

power_dbm: 0
power_limit: antenna
noise_dbm: -90
streams: null
rf_chains: null
effort: 0.5
seed: 0
