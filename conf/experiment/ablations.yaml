# @package _global_
name: ablations
title: What the start, the preconditioning and the learning each give
sweep:
  num_tiles: [100, 400]
  group_sizes: [[2, 2], [3, 3, 3]]
methods:
  - start_only
  - apg_20_random
  - apg_20
  - unfolded_untrained
  - unfolded_random
  - unfolded
  - preconditioned_untrained
  - preconditioned_single
  - preconditioned_random
  - preconditioned
baseline: preconditioned
weights: null
figures: [rate_vs_layers]
figure_methods: all
