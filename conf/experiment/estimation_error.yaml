# @package _global_
name: estimation_error
title: Rate on the true channels against the error of their estimates
sweep:
  estimation_error: [0, 0.001, 0.003, 0.01, 0.03, 0.1]
methods: [refined, preconditioned, unfolded, apg, apg_random, no_irs]
weights: null
history: 0
figures: [rate_vs_sweep]
