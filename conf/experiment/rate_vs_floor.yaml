# @package _global_
name: rate_vs_floor
title: The sum rate above a floor, three groups of three
draws: 50
scenario:
  group_sizes: [3, 3, 3]
sweep:
  min_rate: [0, 0.5, 1, 1.5, 2, 2.5, 3]
methods: [refined, preconditioned, unfolded, unfolded_deep, apg, no_irs]
weights: null
beyond_training: true
history: 0
figures: [rate_vs_sweep, feasible_vs_sweep]
