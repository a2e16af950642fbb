# @package _global_
# The baseline of Miller's thesis (2022), sections 3.3.1 and 4.7.1.
stage:
  least_squares:
    epochs: 30  # conjugate gradient steps

regulariser:
  image:
    weight: 0.0  # plain least squares
