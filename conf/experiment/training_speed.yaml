# @package _global_
name: training_speed
title: Twenty layers
draws: 64
methods: [unfolded] # inference alone, beside the passes that profile.training times
baseline: unfolded
weights: null
history: 0
profile: {training: true}
figures: []
