# @package _global_
# The paper's iteration, with tau and two factors on the step scale learned for each layer, by an
# evolution strategy. docs/training.md explains every key.
model: # other keys are the layer's own options
  layer: scaled # or apg for raw steps, or your own, such as mine.Gate
  network: null # a whole model of your own in place of a stack, such as mine.Model
  num_layers: 20
  checkpoint: false
  backward_layers: null # differentiate through the last so many layers only
  share_weights: false

training:
  epochs: 3
  steps_per_epoch: 1000
  batch_size: 12
  validation_batches: 36
  learning_rate: 0.035
  gradient_clip: 0.02
  all_layers_weight: 0.0
  instance_clip: 2.0
  spread: 0.25 # of the evolution strategy; null for backpropagation
