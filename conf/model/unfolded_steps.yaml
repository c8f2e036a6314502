# @package _global_
# An ablation: the steps alone are learned, at the tau that suits 20 iterations of APG.
defaults:
  - unfolded_long
  - _self_

model:
  tau: 3
  extra_noise: 0
  learn_tau: false
