# @package _global_
# The paper's iteration, with two step factors, tau and the extra noise learned for each layer, by
# an evolution strategy. docs/training.md explains every key.
model: # other keys are the layer's own options
  layer: scaled # or apg for raw steps, or your own, such as mine.Gate
  network: null # a whole model of your own in place of a stack, such as mine.Model
  num_layers: 20
  checkpoint: false
  backward_layers: null # differentiate through the last so many layers only
  share_weights: false

training:
  epochs: 3
  steps_per_epoch: 300
  batch_size: 8
  validation_batches: 64
  learning_rate: 0.06
  gradient_clip: 0.02
  all_layers_weight: 0.0
  instance_clip: 3.0
  spread: 0.2 # of the evolution strategy; null for backpropagation
