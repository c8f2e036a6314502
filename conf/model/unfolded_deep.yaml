# @package _global_
# A hundred of the same layers.
defaults:
  - unfolded
  - _self_

model: # long steps pay off, but are slow to find among so many layers
  num_layers: 100
  factor_beam: [0.9, 0.9, 6.0, 0.9, 0.9]
  factor_irs: [6.0, 0.9, 0.9, 0.9, 0.9]

training:
  steps_per_epoch: 2000
  validation_batches: 128
  learning_rate: 0.035
  instance_clip: 12.0 # the rare large gains, from serving other groups, count too

mix:
  num_antennas: [3, 6]
  num_tiles: [50, 256]
  num_groups: [2, 5]
  group_size: [2, 3]
  power_dbm: [20.0, 42.0]
