# Compare solvers, antennas and your own precoders on the same cells.
#
# First the settings that all designs share, which are those of `trihybrid solve`. Then:
#   --design NAME SETTING=VALUE ...   one design; default: the solvers fast, paper and zf
#   --design baselines                WMMSE, zero forcing, RZF, MRT, AltMin and OMP
#   --over SETTING=A,B,C              sweep one setting, which gives rate curves
#   reference=NAME                    the design that differences are to; default: the first
#   precoder.path=FILE                adds a file's precoder, read as by `trihybrid evaluate`
#   stage=both|digital|hybrid         which precoder counts; a design may have its own
#   energy=true                       compare the energy efficiency too
#   save_solutions=true               keep what the solvers made, in the folder solutions/
#   +experiment=hardware|baselines|sensing    designs and a sweep that are ready to run
# A design that sets any of precoder.* is a file's precoder too.
#
# Examples:
#   trihybrid compare channel=random channel.cells=20 --over power_dbm=-10,0,10
#   trihybrid compare --design fixed antenna=fixed --design "Model II" antenna=harmonics
#   trihybrid compare channel=file channel.path=H.mat channel.axes=MNKB antenna=fixed \
#     precoder.path=F.mat
defaults:
  - evaluate
  - _self_

designs: [] # lists of a name and overrides, as in [[mine, solver=paper, phase_bits=2]]
over: null
reference: null
stage: both
energy: false
plots: true
save_solutions: true
shared: [] # the command line's overrides, on top of which each design is composed
