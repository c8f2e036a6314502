# @package _global_
# The same layers, for max-min, minimum rates and least power.
defaults:
  - unfolded
  - _self_

training:
  steps_per_epoch: 450

mix:
  optional: false
  num_groups: [2, 5]
  num_tiles: [32, 256]
  power_dbm: [10.0, 40.0]
  goals: [max_min, min_rate, min_power]
