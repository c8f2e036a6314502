# @package _global_
# Gauss-Newton layers, trained on a mix of scenarios so that one set of weights serves them all.
defaults:
  - /recipe: preconditioned
  - _self_

mix: # [lowest, highest]
  num_antennas: [1, 16]
  num_tiles: [16, 512]
  num_groups: [1, 6]
  group_size: [1, 40]
  max_users: 40
  power_dbm: [-10.0, 60.0]
  power_skew: 1.6
  direct_loss_db: [-10.0, 20.0]
  rician_factor: [0.0, 12.0]
  blocked_share: 0.2
  weighted_share: 0.25
