# Draw the paper's figures, as PDF, PNG and CSV, and one HTML page.
#
# Settings (the default comes first):
#   figure=all|NAME|[NAME,...]          patterns harmonics scene convergence element beams
#                                       power rf_chains antennas rho csi_error states
#   grid.power_dbm=[-20,0]              other values for a sweep; also grid.rf_chains, .antennas,
#                                       .rho, .csi_error, .seed, .count (of states) and .solver
#   cells=                              random cells of the figure `states`; default: 100
#   reference_path=FILE.csv             curves to show beside ours: figure, curve, x, y
#   element=0  buildings=true           which element to show; trace the city, if LLVM allows
# The cell is set as for `trihybrid solve`, except where a figure varies or fixes a setting:
#   channel=  patterns=  fixed_pattern=  user_pattern=  normalize_paths=  power_dbm=  streams= ...
#
# Examples:
#   trihybrid figures out=figures
#   trihybrid figures figure=power
#   trihybrid figures 'figure=[power,rho]' channel=file channel.path=rays.npz
#   trihybrid solve -m +experiment=power        the sweep of a figure, as a plain multirun
defaults:
  - solve
  - _self_

figure: all
grid: # null keeps the values in conf/experiment/
  solver: null
  power_dbm: null
  rf_chains: null
  antennas: null
  rho: null
  csi_error: null
  seed: null
  count: null
cells: null
reference_path: null
element: 0
buildings: true
