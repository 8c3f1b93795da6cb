# @package hydra.sweeper
# Laid over hydra/sweeper=optuna.
direction: maximize # a job returns its rate
n_trials: 20
n_jobs: 2 # trials proposed together, which a parallel launcher runs at once
max_failure_rate: 1.0 # a failed trial stops no other
