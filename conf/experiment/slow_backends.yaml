# @package _global_
name: slow_backends
title: The iterative methods on torch, and Pymanopt
draws: 6
methods: [numpy_apg, pymanopt_cg, refined_torch, apg_torch, mm_torch, random_irs_torch, no_irs_torch]
baseline: numpy_apg
weights: null
history: 0
figures: [rate_vs_time]
shares: true
