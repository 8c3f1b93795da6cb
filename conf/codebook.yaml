# Design a few antenna states for a site, and test them on users that the design never saw.
#
# Settings (the default comes first):
#   method=learn|select                 learn new non-negative patterns, or pick from `patterns`;
#                                       select is the default for patterns=network and dipoles
#   states=8                            how many
#   channel=file channel.path=FILE      a pool of users from `trihybrid trace`; default: Munich's
#   patterns=gaussian|parasitic|files|network     the baseline, and what method=select picks from
#   tx_array=[rows,columns]  spacing_wavelengths=0.5    your own array in place of the pool's, or
#                                       a list of each element's [x,y,z] in wavelengths
#   coupling=none|passive|reactive      a whole array's network has its own geometry and coupling
#   peak_dbi=  degree=6                 learn: the cap on directivity (default: the baseline's
#                                       peak), and the highest harmonic
#   steps=  cells=128                   gradient steps (400) or swaps (40); select: cells to compare on
#   held_out_share=0.25                 of the ground, in squares of 10 m, is kept to test on
#   test_cells=256  users=3             cells to test on, and users in each cell
#   power_dbm=0  noise_dbm=-90  streams=2  user_weights=  rf_chains=  phase_bits=
#   user_pattern=isotropic  seed=0  device=auto  plots=true
#
# Examples:
#   trihybrid codebook out=mine
#   trihybrid solve patterns=files patterns.path=mine/patterns.csv
#   trihybrid codebook method=select patterns=parasitic states=4
#   trihybrid codebook patterns=network patterns.path=ports patterns.touchstone=pixel.s31p 'patterns.reactances_ohm=[open,short]'
#   trihybrid codebook channel=sionna channel.scene=etoile channel.random_users=1500
defaults:
  - _self_
  - channel: null # the shipped pool of Munich
  - patterns: gaussian
  - patterns@user_pattern: isotropic

patterns:
  magnitude: null # true keeps only the magnitude, as the paper does
  slant_deg: null # turns the polarisation from vertical towards horizontal
user_pattern:
  state: null # which of several patterns, counted from 0
  magnitude: null
  slant_deg: null

method: null # learn, or select for patterns=network
states: 8
peak_dbi: null # the highest directivity among `patterns`
degree: 6
steps: null # the method's own default
cells: 128

held_out_share: 0.25
test_cells: 256
users: 3

tx_array: null # that of the pool
spacing_wavelengths: null # 0.5
coupling: none

power_dbm: 0
noise_dbm: -90
streams: null # 2, or 1 for users with one antenna
user_weights: null # 1/K each
rf_chains: null # total streams + 3
phase_bits: null # continuous

seed: 0
device: auto
plots: true
