# @package _global_
# The shipped 20 layers: a longer run near the paper's scenarios, begun with long steps.
defaults:
  - unfolded
  - _self_

model:
  factor_beam: [0.9, 0.9, 6.0, 0.9]
  factor_irs: [6.0, 0.9, 0.9, 0.9]

training:
  steps_per_epoch: 1200
  learning_rate: 0.04

mix:
  num_antennas: [4, 6]
  num_tiles: [64, 256]
  num_groups: [2, 4]
  group_size: [2, 3]
  max_users: 9
  power_dbm: [25.0, 35.0]
  direct_loss_db: [-5.0, 10.0]
  blocked_share: 0.08
  weighted_share: 0.1
