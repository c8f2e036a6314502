# @package _global_
name: paper
title: The paper's four figures
parts:
  convergence: []
  rate_vs_power: []
  rate_vs_tiles: []
  runtime: []
