# @package _global_
# The same layers for max-min, minimum rates and least power, which serve every group.
model:
  layer: preconditioned
  adaptive: true
  num_layers: 32
  checkpoint: false

training:
  epochs: 3
  steps_per_epoch: 80
  batch_size: 12
  validation_batches: 16
  learning_rate: 0.02
  gradient_clip: 0.01
  all_layers_weight: 1.0
  instance_clip: 4.0

mix: # [lowest, highest]
  num_antennas: [2, 12]
  num_tiles: [32, 400]
  num_groups: [2, 6]
  group_size: [1, 6]
  max_users: 18
  power_dbm: [10.0, 50.0]
  power_skew: 1.3
  direct_loss_db: [-10.0, 20.0]
  rician_factor: [0.0, 6.0]
  blocked_share: 0.2
  weighted_share: 0.25
  goals: [max_min, min_rate, max_min, min_power]
  target_range: [0.7, 1.3]
