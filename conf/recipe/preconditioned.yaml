# @package _global_
# Gauss-Newton layers, by backpropagation.
model:
  layer: preconditioned
  adaptive: true
  num_layers: 20
  checkpoint: false

training:
  epochs: 6
  steps_per_epoch: 150
  batch_size: 12
  validation_batches: 24
  learning_rate: 0.035
  gradient_clip: 0.01
  all_layers_weight: 0.7
  instance_clip: 4.0
