# @package _global_
# The paper's iteration, with steps and tau learned for each layer on one scenario.
model:
  layer: apg
  num_layers: 20
  checkpoint: false
  step_beam: 1.0e-2
  step_irs: 6.0
  tau: 1.0 # from the paper's 50, the gradients of training explode
  learn_tau: true

training:
  epochs: 7
  steps_per_epoch: 150
  batch_size: 64
  validation_batches: 8
  learning_rate: 0.02
  gradient_clip: 0.02
  all_layers_weight: 0.0

mix: null
