# @package _global_
# A hundred layers for max-min, minimum rates and least power.
defaults:
  - unfolded_fair
  - _self_

model:
  num_layers: 100
  factor_irs: [4.0, 0.9, 0.9, 0.9, 0.9]

training:
  steps_per_epoch: 300
