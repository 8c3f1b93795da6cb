antenna:
  degree: null
  rho: null
  nonnegative: null
  name: states
solver:
  max_iterations: null
  tolerance: null
  effort: null
  checkpoint: model.pt
  name: unfolded
fixed_pattern:
  state: null
  _target_: trihybrid_torch.patterns.TR38901
user_pattern:
  state: null
  _target_: trihybrid_torch.patterns.Isotropic
power_dbm: 0
noise_dbm: -90
streams: 2
user_weights: null
rf_chains: null
phase_bits: null
csi_error: 0
robust: false
antennas: null
normalize_paths: false
subcarriers: 1
bandwidth_hz: null
start: null
seed: 0
device: auto
dtype: null
baseline: false
plots: false
save_mat: false
channel:
  _target_: trihybrid_torch.channels.read_channel
  path: rays.npz
  key: null
  axes: null
  states: null
  users: null
  cells: null
  seed: 0
patterns:
  _target_: trihybrid_torch.patterns.read_patterns
  path: patterns.csv
  frequency_hz: null
  boresight: null
  up: null
  clockwise: null
  missing: null
  efficiency: normalize
  input_power_w: null
  angles: null
  angle_unit: null
  scale: null
  columns: null
  sheet: null
  variable: null
  cuts: null
  cut_boresight_deg: null
out: result
overwrite: false
threads: null
