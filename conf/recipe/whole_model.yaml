# @package _global_
# A whole model of your own, by backpropagation.
model: # other keys are the arguments of its constructor
  network: null # such as mine.Model

training:
  epochs: 3
  steps_per_epoch: 200
  batch_size: 12
  validation_batches: 36
  learning_rate: 0.035
  gradient_clip: 0.02
  all_layers_weight: 0.0
  instance_clip: 2.0
  spread: null
