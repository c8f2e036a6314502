# @package _global_
name: cone_programs
title: The four problems against alternating cone programs
draws: 3
cases:
  sum: {}
  sum, every group at 5 or more: {min_rate: 5}
  max-min: {objective: max_min}
  least power for 5: {objective: min_power, min_rate: 5}
methods: [refined, preconditioned, apg, unfolded, socp]
baseline: socp
threads: 1
weights: null
beyond_training: true
history: 0
shares: true
figures: [rate_vs_time]
