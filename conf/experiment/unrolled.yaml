# @package _global_
name: unrolled
title: The unrolled networks against classic APG and MM
methods: [unfolded, unfolded_deep, apg, apg_20_tuned, apg_random, mm, mm_random]
weights: null
history: 1500
figures: [convergence, unrolled_settings]
figure_methods: [unfolded, unfolded_deep, apg, apg_random, mm]
