# @package _global_
name: thousand_users
title: 1,000 users in four groups, 1,024 tiles
draws: 2
scenario:
  num_antennas: 8
  num_tiles: 1024
  group_sizes: [250, 250, 250, 250]
methods: [preconditioned]
baseline: preconditioned
weights: null
beyond_training: true
history: 0
profile: {draws: 1}
figures: []
