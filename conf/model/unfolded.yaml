# @package _global_
# The paper's iteration, with steps and tau learned for each layer on one scenario.
model:
  layer: apg
  num_layers: 20
  checkpoint: false
  backward_layers: null # differentiate through the last so many layers only
  share_weights: false

training:
  epochs: 7
  steps_per_epoch: 150
  batch_size: 64
  validation_batches: 8
  learning_rate: 0.02
  gradient_clip: 0.02
  all_layers_weight: 0.0
  instance_clip: 1.0

mix: null
