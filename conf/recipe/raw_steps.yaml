# @package _global_
# APGLayers. Their steps have units, and so suit one scenario only.
defaults:
  - backpropagation
  - _self_

model:
  layer: apg
  step_beam: 0.01
  step_irs: 6.0
  tau: 1.0 # gradients explode at 50
  learn_tau: true

training:
  epochs: 7
  steps_per_epoch: 150
  batch_size: 64
  validation_batches: 8
  learning_rate: 0.02
  instance_clip: 1.0
