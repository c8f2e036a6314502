# @package _global_
# A stack of any layer, trained as a whole model is.
defaults:
  - whole_model
  - _self_

model: # other keys are the layer's own options
  layer: scaled
  num_layers: 20
  checkpoint: false
  backward_layers: null
  share_weights: false
