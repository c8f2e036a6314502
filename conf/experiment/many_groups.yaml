# @package _global_
name: many_groups
title: Eight groups of eight users, 64 antennas
draws: 20
scenario:
  num_antennas: 64
  group_sizes: [8, 8, 8, 8, 8, 8, 8, 8]
methods: [refined, preconditioned, apg, apg_random]
weights: null
beyond_training: true
history: 0
figures: [rate_vs_time]
