# @package _global_
# Gauss-Newton layers, trained on a mix of scenarios so that one set of weights serves them all.
model:
  layer: preconditioned
  num_layers: 20
  checkpoint: false

training:
  epochs: 12
  steps_per_epoch: 300
  batch_size: 12
  validation_batches: 48
  learning_rate: 0.03
  gradient_clip: 0.05
  all_layers_weight: 0.5

mix: # [lowest, highest]
  num_antennas: [2, 16]
  num_tiles: [16, 1024]
  num_groups: [1, 4]
  group_size: [1, 4]
  power_dbm: [0.0, 35.0]
  direct_loss_db: [-10.0, 20.0]
  rician_factor: [0.0, 6.0]
  blocked_share: 0.15
  weighted_share: 0.25
