# @package _global_
# The default run made longer, and begun with a long step in every fourth layer.
defaults:
  - unfolded
  - _self_

model:
  factor_beam: [0.9, 0.9, 6.0, 0.9]
  factor_irs: [6.0, 0.9, 0.9, 0.9]

training:
  steps_per_epoch: 2000
  learning_rate: 0.04

mix:
  num_antennas: [4, 12]
  num_tiles: [64, 600]
  num_groups: [2, 8]
