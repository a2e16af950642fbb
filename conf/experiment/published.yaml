# @package _global_
# The method as its paper has it: every switch where the defaults depart from it is set back.
defaults:
  - override /published: ${method}
