# @package _global_
name: fairness
title: Serving every group
parts:
  worst_rate_vs_tiles: []
  power_vs_target: []
  rate_vs_floor: []
