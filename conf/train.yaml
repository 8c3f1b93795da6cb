# Train an unfolded precoder, and compare it with the other solvers.
#
# Settings (the default comes first; conf/recipe/ changes a few for each antenna):
#   antenna=states|harmonics|fixed      with patterns=, fixed_pattern=, user_pattern= as in solve
#   data.path=FILE                      your own rays or h, or a list; default: two traced scenes
#   channel.key=  channel.axes=  channel.states=    how to read them, as in solve
#   data.source=traced|munich|san_francisco|random      both shipped scenes, one, or no ray tracer
#   data.whole_realisations=false  data.split=[0.8,0.1,0.1]    true keeps a file's realisations
#   stations.antennas=[..]  stations.serving=  stations.cooperation=coordinated|joint     with those
#   recipe=pilots                       learn the soundings and the estimator too
#   pilots.symbols=  pilots.power_dbm=23  pilots.estimator=learned|paths|...  pilots.sounding=
#   power_dbm=  noise_dbm=  snr_db=  streams=  user_weights=  rf_chains=  csi_error=  robust=
#                                       as in solve; for whole realisations or pilots
#   data.batch_size=4  data.batches=100             cells in a batch, batches in an epoch
#   cells.users=[2,3,4,6,8,8]  cells.power_dbm=[-20,20]  cells.noise_dbm=-90  cells.streams=2
#   cells.csi_share=0.1  cells.csi_error=[0.05,0.25]     how often, and how much, CSI error
#   power_limit=antenna|total  objective=sum_rate|proportional_fair|max_min      as in solve
#   model.iteration=fast|paper          the solver whose iteration is unfolded
#   model.layers=  model.hidden=24  model.turn_share=0.2      layers: 8 for fast, 12 for paper
#   model.turn_layers=5 (fast)  model.start_layers=4 (paper)
#   model.hybrid_layers=12  cells.spare_chains=[0,0,1,2,3,5]     the hybrid stage, and N_RF − D
#   checkpoint=FILE|shipped             go on from a trained model
#   +model.start._target_=  +model.layer._target_=  +model.network._target_=    your own modules
#   +loss._target_=  +objective._target_=      your own loss or objective
#   learning_rate=0.005  hybrid_share=0  seed=0  tensorboard=false
#   trainer.max_epochs=  trainer.accelerator=auto  trainer.devices=1      +trainer.NAME= for more
#   evaluation.cells=32  evaluation.baselines=true  evaluation.unseen=SCENE|FILE (with pilots)
#
# Examples:
#   trihybrid train out=model
#   trihybrid solve solver=unfolded solver.checkpoint=model/model.pt
#   trihybrid train model.iteration=paper antenna=fixed
#   trihybrid train checkpoint=model/model.pt seed=1 learning_rate=0.001
#   trihybrid train antenna=harmonics data.path=pool/rays.npz trainer.devices=2
#   trihybrid train antenna=fixed data.path=channels.npy data.whole_realisations=true snr_db=10
#   trihybrid train recipe=pilots out=site
#   trihybrid train -m +search=training out=search
defaults:
  - _self_
  - channel: file
  - antenna: states
  - patterns: gaussian
  - patterns@fixed_pattern: tr38901
  - patterns@user_pattern: isotropic
  - recipe: ${antenna}

channel:
  path: ${data.path} # either name will do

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

data:
  source: traced
  path: null # the shipped pools
  held_out_share: 0.15 # of the locations
  whole_realisations: false # false makes a pool of each file's users
  split: [0.8, 0.1, 0.1] # whole realisations: training, validation and test, in each file's order
  batch_size: ??? # from the recipe
  batches: 100
  validation_batches: 10

cells:
  users: [2, 3, 4, 6, 8, 8] # a batch takes one of these
  power_dbm: [-20, 20] # least and most
  noise_dbm: -90
  streams: null # 2, or 1 for users with one antenna
  array_shares: [0.4, 1, 1, 1] # a batch keeps one of these shares of the antennas
  unequal_share: 0.2 # of the batches have random user weights
  csi_share: 0.1 # of the batches have CSI error
  csi_error: [0.05, 0.25] # least and most
  spare_chains: [0, 0, 1, 2, 3, 5] # a batch has one of these numbers of RF chains beyond its streams

# For whole realisations, and with pilots, these take the place of `cells`. null is as in solve.
power_dbm: null
noise_dbm: null
snr_db: null
streams: null
user_weights: null
rf_chains: null
csi_error: null
robust: null

pilots:
  symbols: null # h is known
  power_dbm: 23
  estimator: learned # or one of solve, whose estimates the layers then train on
  sounding: adaptive # for an estimator of solve

stations: # for whole realisations
  antennas: null # one station
  serving: null # each user's strongest
  cooperation: null # coordinated
  rf_chains: null

power_limit: antenna
objective: sum_rate
loss: null # minus the objective

model:
  iteration: fast
  layers: null # 8 for fast, 12 for paper
  hidden: 24
  turn_share: ??? # of the antennas choose a pattern in a layer of fast; from the recipe
  turn_layers: 5 # fast: in this many layers
  start_layers: 4 # paper: layers of fast in its start
  hybrid_layers: 12 # with 0, solve takes hybrid=brief
checkpoint: null # a model to go on from, which then decides the settings of `model`

default_epochs: # for each iteration
  fast: 15
  paper: 8
learning_rate: 0.005
hybrid_share: 0 # of the digital layers' gradient comes through the hybrid stage
seed: 0
tensorboard: false # the CSV log is always written

trainer: # arguments of lightning.Trainer
  max_epochs: null # default_epochs
  accelerator: auto # CUDA, or else the CPU
  devices: 1
  strategy: auto
  gradient_clip_val: 0.1
  num_sanity_val_steps: -1 # all: the model that training begins with is the one to beat
  enable_progress_bar: true
  enable_model_summary: false

evaluation:
  cells: 32 # for each pool, with the fewest and with the most users
  baselines: true
  unseen: null # with pilots: a shipped scene or a file of users, to report beside the test
