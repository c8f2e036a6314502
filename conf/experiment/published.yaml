# @package _global_
name: published
title: The scenario of Pan, Zhou et al.
scenario:
  num_antennas: 10
  group_sizes: [1, 1, 1, 1]
  power_dbm: 35.0 # 10^0.5 W, over noise of unit power
link_gains: [10, 1, 1] # squared Frobenius norms of 400, 1,000 and 400
methods: [refined, preconditioned, unfolded, unfolded_deep, apg, mm]
weights: null
beyond_training: true
history: 0
figures: [rate_vs_time]
quoted:
  source: >-
    mean sum rates in bit/s/Hz and CPU times that Pan, Zhou et al. stored with the code of "An
    Overview of Signal Processing Techniques for RIS/IRS-aided Wireless Systems", for N 10, M 100
    and four groups of one.
  results:
    Genetic search: {value: 46.95, seconds: 121}
    Element-wise descent: {value: 46.14, seconds: 58}
    Manifold: {value: 45.89, seconds: 43}
    MM: {value: 45.67, seconds: 91}
    SDR: {value: 43.47, seconds: 2958}
