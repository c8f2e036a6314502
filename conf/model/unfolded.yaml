# @package _global_
# The paper's iteration, with tau and two factors on the step scale learned for each layer.
# docs/training.md explains every key.
model: # other keys are the layer's own options
  layer: scaled # or apg for raw steps, or your own, such as mine.Gate
  network: null # a whole model of your own in place of a stack, such as mine.Model
  num_layers: 20
  checkpoint: false
  backward_layers: null # differentiate through the last so many layers only
  share_weights: false

training:
  epochs: 3
  steps_per_epoch: 1000 # 200 with backpropagation
  batch_size: 12
  validation_batches: 36
  learning_rate: 0.035
  gradient_clip: 0.02
  all_layers_weight: 0.0
  instance_clip: 2.0
  spread: 0.25 # of the evolution strategy, for scaled layers; other layers, and null, backpropagate

mix: # [lowest, highest]
  optional: true # any scenario.* or data.* setting replaces the mix, unless mix.* is set too
  num_antennas: [2, 16]
  num_tiles: [32, 512]
  num_groups: [1, 4]
  group_size: [1, 3]
  max_users: null
  power_dbm: [0.0, 45.0]
  power_skew: 1.5
  direct_loss_db: [-10.0, 20.0]
  rician_factor: [0.0, 6.0]
  blocked_share: 0.15
  weighted_share: 0.25
  goals: [] # of sum, max_min, min_rate and min_power, one for each batch in turn
  target_range: [0.5, 1.1]
