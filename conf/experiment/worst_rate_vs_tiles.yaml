# @package _global_
name: worst_rate_vs_tiles
title: Max-min fairness, three groups of three
objective: max_min
draws: 50
scenario:
  group_sizes: [3, 3, 3]
sweep:
  num_tiles: [25, 100, 225, 400]
methods: [refined, preconditioned, unfolded, unfolded_deep, apg, no_irs]
weights: null
beyond_training: true
history: 0
figures: [rate_vs_sweep]
