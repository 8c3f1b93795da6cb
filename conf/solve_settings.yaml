#   antenna.rho=0.7           Model II's isotropic share ρ, in (0, 1].
#   antenna.nonnegative=false Keep Model II's patterns at G ≥ 0 everywhere, in place of a fixed ρ.
#   coupling=none             "none" for the paper's array, "passive" for one that conserves energy,
#                             or "reactive" for that with its mutual reactances too.
#   analog=full               "full" joins each RF chain to all antennas, and "subarrays" to one
#                             block of them. Or an AnalogNetwork of your own.
#   rf_chains=                By default three more than there are streams. With more streams than
#                             RF chains or antennas, some are scheduled, and the others get zero
#                             columns.
#   phase_bits=               The resolution of the phase shifters. By default they are continuous.
#   power_dbm=0               The limit of each antenna, or that of their sum: a number, or one for
#                             each antenna.
#   power_limit=antenna       What power_dbm limits: each "antenna" or the "total". Or a PowerLimit
#                             of your own.
#   noise_dbm=                The noise over the whole band: a number, or one for each user. By
#                             default −90.
#   snr_db=                   In place of noise_dbm: the sum of the power limits over the noise, for
#                             an h whose mean power gain between isotropic elements is 1.
#   streams=                  A number, or one for each user. By default 2, or 1 for one antenna.
#   user_weights=             β_k: a number, or one for each user. By default 1/K.
#   receiver=sic              "sic" if a user cancels its own streams in turn, or "linear" for an
#                             MMSE filter alone.
#   device=auto               Where to compute, and where the results are. "auto" prefers CUDA.
#   dtype=                    "float32" or "float64". By default that of h.
#   objective=sum_rate        "sum_rate", "max_min", "proportional_fair" or "energy_efficiency". Or
#                             an Objective or a PrecoderObjective of your own.
#   user_antenna=fixed        "fixed", or "states" if each user antenna has U states, on an axis of
#                             h after M.
#   csi_error=0               The paper's η: a number, or one for each user. The design sees its
#                             channel with this error, and rates are on h.
#   robust=false              Maximise the expected rate under CSI error. True takes the level from
#                             csi_error, or each user's from the pilots. Numbers give the level of
#                             the error that is in your own h.
#   hybrid=                   The hybrid stage, by default the solver's own: "refined" for the
#                             objective, a "brief" refinement, a model's "learned" one, "matched" to
#                             the digital precoder's signals, the "paper"'s, or the baselines "omp"
#                             and "altmin". Or your own function.
#   state_selection=          A baseline that chooses the antennas' states in place of the solver:
#                             "random", "greedy" or "exhaustive".
#   solver.max_iterations=    The iteration limit. By default the solver's own.
#   solver.tolerance=         The stop rule's threshold. By default the solver's own, and 0 never
#                             stops early.
#   solver.effort=1           Scales the work of the "fast" solver, from 0.01 (one start) to 100.
#   solver.checkpoint=        The model of the "unfolded" solver. By default a shipped one.
#   solver.iteration=         Which shipped model: the one that unfolds "fast", the default, or the
#                             "paper".
#   solver.model=             A network of your own for the "unfolded" solver, or your "start" and
#                             "layer" by name. The numbers of a checkpoint are loaded into a copy.
#   seed=0                    Fixes the starts and the CSI error.

# Written by scripts/write_settings from the declarations in trihybrid_torch/.
antenna:
  rho: null
  nonnegative: null
coupling: none
analog: full
rf_chains: null
phase_bits: null
power_dbm: 0.0
power_limit: antenna
noise_dbm: null
snr_db: null
streams: null
user_weights: null
receiver: sic
device: auto
dtype: null
objective: sum_rate
user_antenna: fixed
csi_error: 0.0
robust: false
hybrid: null
state_selection: null
solver:
  max_iterations: null
  tolerance: null
  effort: null
  checkpoint: null
  iteration: null
  model: null
seed: 0
