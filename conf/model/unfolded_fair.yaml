# @package _global_
# The same layers, for max-min, minimum rates and least power.
defaults:
  - unfolded
  - _self_

training:
  steps_per_epoch: 450

mix:
  optional: false
  num_groups: [2, 6]
  num_tiles: [50, 400]
  power_dbm: [10.0, 40.0]
  blocked_share: 0.2
  goals: [max_min, min_rate, min_power]
