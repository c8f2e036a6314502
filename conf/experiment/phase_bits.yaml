# @package _global_
name: phase_bits
title: Rate against the resolution of the phases
sweep:
  phase_bits: [1, 2, 3, 4]
methods: [refined_continuous, refined, refined_rounded, preconditioned, random_irs]
baseline: refined_rounded
weights: null
history: 0
figures: [rate_vs_sweep]
