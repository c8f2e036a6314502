# @package _global_
name: ablations
title: What the start, the smoothing, the learning and the preconditioning each give
sweep:
  num_tiles: [100, 400]
  group_sizes: [[2, 2], [3, 3, 3]]
methods:
  - start_only
  - apg_20_random
  - apg_20
  - apg_20_tuned
  - unfolded_untrained_no_noise
  - unfolded_steps
  - unfolded_untrained
  - unfolded
  - unfolded_random
  - preconditioned_untrained
  - preconditioned_single
  - preconditioned_random
  - preconditioned
baseline: preconditioned
weights: null
figures: [rate_vs_layers]
figure_methods: [apg_20, apg_20_tuned, unfolded_steps, unfolded_untrained, unfolded, preconditioned]
