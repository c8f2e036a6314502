# @package _global_
name: depth
title: Rate against depth, up to 100 layers
cases:
  N 4, M 100, 2 x 2 users: {}
  N 4, M 400, 2 x 2 users: {num_tiles: 400}
  N 12, M 400, 2 x 2 users: {num_antennas: 12, num_tiles: 400}
  N 4, M 100, 3 x 3 users: {group_sizes: [3, 3, 3]}
methods: [unfolded_deep, unfolded, unfolded_untrained, apg]
max_iterations: 100
weights: null
history: 100
figures: [rate_vs_layers]
