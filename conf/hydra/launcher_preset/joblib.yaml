# @package hydra.launcher
# Laid over hydra/launcher=joblib: the cores of this machine, shared equally among n_jobs workers.
n_jobs: -1 # one for each core
batch_size: 1 # jobs differ in length, so hand them out one by one
