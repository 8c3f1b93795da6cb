# @package _global_
# Optuna over short runs: trihybrid train -m +search=training. Needs the optuna extra.
defaults:
  - override /hydra/sweeper: optuna

trainer:
  max_epochs: 3
evaluation:
  baselines: false

hydra:
  sweeper:
    params:
      learning_rate: tag(log, interval(0.001, 0.03))
      model.hidden: choice(12, 24, 48)
      model.turn_share: interval(0.1, 0.6)
      model.turn_layers: range(3, 7)
