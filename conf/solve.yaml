# Find the tri-hybrid precoder of a cell; with -m, of many.
#
# The channel, the antennas and the solver (the default comes first):
#   channel=munich|sionna|random|file   channel.path=FILE for a file of h or of rays
#   channel=traced  channel.cells=      cells of users traced in a city, on any array
#   channel=rayleigh|rician|clustered|iid|tr38901    the textbook channels, and 3GPP's
#   channel=square|hexagonal            several stations: three traced ones, or 3GPP's sectors
#   stations.cooperation=coordinated|none|joint    stations.antennas=[..] divides a file's h
#   stations.serving=[..]  stations.rf_chains=[..]  stations.reports=2  stations.pilot_reuse=
#   antenna=states|harmonics|fixed      Model I, Model II (antenna.degree=6), or one fixed pattern
#   antenna=dma  antenna.elements=5     a metasurface, with this many elements on each waveguide
#   patterns=gaussian|parasitic|files|network    Model I's states; the last two need .path=
#   patterns=dipoles                    a whole array with its exact coupling; yours: patterns.feeds=
#   patterns=movable|rotatable  patterns.element=tr38901    places or orientations as states
#   fixed_pattern=tr38901  user_pattern=isotropic    any option of patterns; .state=N picks one
#   patterns.magnitude=  patterns.slant_deg=         drop phases; turn the polarisation (all three)
#   polarization=single|VH|cross  user_polarization=     one or two ports at each position
#   speed_m_s=  csi_age_s=  heading_deg=     moving users: optimise on the channel of the past
#   pilots.symbols=                     design on an estimate from this many uplink symbols
#   pilots.power_dbm=23  pilots.coherence_symbols=       each user's power; for the net rate
#   pilots.estimator=paths|lmmse|omp|least_squares|genie  pilots.sounding=adaptive|random
#   sensing.eirp_dbm=  'sensing.directions_deg=[[90,30]]'    a floor on the power towards targets
#   subcarriers=1  bandwidth_hz=        more than one: a wideband precoder
#   antennas=  normalize_paths=false    keep the first N elements; the paper's 1/sqrt(L)
#   solver=fast|paper|zf|unfolded       more baselines: mrt|rzf|wmmse|zf_optimized
#   link=shannon|nr  link.design=true   nr: the throughput of 5G NR, and a design for it
#   link.bler_target=0.1  link.mcs_table=2  link.resource_elements=576  link.true_code_rate=false
#   power_model.NAME=                   what the hardware consumes
#   start=FILE.npz                      warm start from an earlier solution.npz
#   baseline=true  plots=true  save_mat=false
#
# The settings that `solve` has in Python too, with their defaults:
# {solve_settings}
#
# Examples:
#   trihybrid solve
#   trihybrid solve antenna=harmonics antenna.rho=0.8 solver=paper out=model2
#   trihybrid solve channel=random 'streams=[1,2,2]' phase_bits=3
#   trihybrid solve -m power_dbm=-20,-10,0 antenna=fixed,states seed=0,1,2 out=sweep
defaults:
  - solve_settings
  - _self_
  - channel: munich
  - antenna: states
  - patterns: gaussian
  - patterns@fixed_pattern: tr38901
  - patterns@user_pattern: isotropic
  - solver: fast
  - link: shannon

# Every antenna and solver accepts the others' settings, so that a sweep can mix them.
antenna:
  name: own # a config of your own needs only its _target_
  degree: null
  elements: null
  attenuation_per_m: null
  refractive_index: null
solver:
  name: own
link: # for link=nr
  bler_target: null # 0.1
  mcs_table: null # 2, which ends with 256-QAM; 1 ends with 64-QAM
  resource_elements: null # 576 in a transport block, for each stream
  true_code_rate: null # false; true corrects the tables for the CRC and the size of a block
  design: null # true; false only scores the design for the Shannon rate

patterns:
  magnitude: null # true keeps only the magnitude, as the paper does
  slant_deg: null # turns the polarisation from vertical towards horizontal
fixed_pattern:
  state: null # which of several patterns, counted from 0
  magnitude: null
  slant_deg: null
user_pattern:
  state: null
  magnitude: null
  slant_deg: null
polarization: single # VH or cross: two ports at each position
user_polarization: single

power_model: # null takes the value in docs/objectives.md
  amplifier_efficiency: null
  rf_chain_mw: null
  phase_shifter_mw: null
  tuning_mw: null
  static_mw: null

pilots:
  symbols: null # h is known
  power_dbm: 23
  coherence_symbols: null
  estimator: paths
  sounding: adaptive

stations: # see docs/stations.md
  antennas: null # those of the channel's stations
  serving: null # each user's strongest
  cooperation: null # coordinated
  rf_chains: null
  reports: null
  pilot_reuse: null

sensing:
  eirp_dbm: null # no floor; a number, or one for each target
  directions_deg: null # [θ, φ] of each target, with θ from the zenith
  echo_gain_db: null # for the Cramér–Rao bound: -140 to the target and back,
  noise_dbm: null # -90 at each antenna,
  symbols: null # and 1024 symbols

csi_age_s: null
speed_m_s: null
heading_deg: null # from the boresight of a user's array; null is at random

antennas: null # all
normalize_paths: false
subcarriers: 1
bandwidth_hz: null

start: null

baseline: true # also solve with fixed antennas, to report the gain
plots: true
save_mat: false
