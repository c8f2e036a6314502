# @package _global_
# The default run made longer, and begun with a long step in every fourth layer.
defaults:
  - unfolded
  - _self_

model:
  factor_beam: [0.9, 0.9, 6.0, 0.9]
  factor_irs: [6.0, 0.9, 0.9, 0.9]

training:
  steps_per_epoch: 1500
  learning_rate: 0.04
  instance_clip: 6.0

mix:
  num_antennas: [3, 10]
  num_tiles: [50, 500]
  num_groups: [2, 7]
  group_size: [2, 3]
  max_users: 18
  power_dbm: [20.0, 42.0]
  blocked_share: 0.12
