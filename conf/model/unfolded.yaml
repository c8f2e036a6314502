# @package _global_
# The paper's iteration, trained on a mix of scenarios so that one set of weights serves them all.
defaults:
  - /recipe: evolution # the sections model and training; other layers get other recipes
  - _self_

mix: # [lowest, highest]
  optional: true # any scenario.* setting replaces the mix, unless mix.* is set too
  num_antennas: [3, 12]
  num_tiles: [50, 1024]
  num_groups: [1, 7]
  group_size: [1, 3]
  max_users: null
  power_dbm: [10.0, 45.0]
  power_skew: 1.5
  direct_loss_db: [-10.0, 20.0]
  rician_factor: [0.0, 6.0]
  blocked_share: 0.1
  weighted_share: 0.25
  goals: [] # of sum, max_min, min_rate and min_power, one for each batch in turn
  target_range: [0.5, 1.1]
