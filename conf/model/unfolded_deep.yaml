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
  steps_per_epoch: 700
  learning_rate: 0.04
  instance_clip: 4.0

mix:
  num_antennas: [3, 10]
  num_tiles: [50, 400]
  num_groups: [2, 8]
  power_dbm: [15.0, 45.0]
