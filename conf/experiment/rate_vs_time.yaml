# @package _global_
name: rate_vs_time
title: Rate against wall time
sweep:
  max_iterations: [2, 5, 10, 20, 50, 150, 500, 1500, 3000]
methods: [refined, preconditioned, unfolded, unfolded_deep, apg, apg_random, mm, mm_random]
weights: null
history: 0
figures: [rate_vs_time]
figure_methods: all
