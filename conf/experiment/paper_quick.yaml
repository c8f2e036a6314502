# @package _global_
name: paper_quick
title: The paper's four figures, on 6 draws and at most 150 iterations
parts:
  convergence: [draws=6, max_iterations=150, history=150]
  rate_vs_power: [draws=6, max_iterations=150]
  rate_vs_tiles: [draws=6, max_iterations=150]
  runtime: [draws=6, max_iterations=150, precision=complex64]
