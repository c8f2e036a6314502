# @package _global_
name: convergence
title: Convergence, three groups of three
scenario:
  group_sizes: [3, 3, 3]
sweep:
  power_dbm: [10, 30]
methods: [refined, preconditioned, unfolded, unfolded_deep, apg, apg_random, mm_random]
baseline: mm_random
weights: null
history: 1500
figures: [convergence]
