# Show the models, data sets, experiments and pretrained models.
#
# Example:
#   zoo list
defaults:
  - _self_
