# @package _global_
# The paper's model and cost. It gives no weights, rates, epochs or control grid: those are ours.
prepare:
  max_coils: 8  # virtual coils

generator:
  latent_size: 1  # one number for breathing and bulk motion alike
  features: [200, 200, 200, 200, 200, 200, 200]  # seven layers of 200 channels
  control_points: 16  # of the fields, along the longest side
  doublings: 0  # the only upsampling is the last, linear one
  slope: 0.0  # ReLU

stage:
  coarse:
    batches: 1000000  # more than any scan has frames, so one frame a step
    steps_per_frame: 10  # the most latents in a frame; step_s decides
    step_s: 0.095  # the least time for a latent, s; so 0.1, give or take a readout
    step_readouts: 1  # however few readouts that time holds
    order: 1  # a linear warp
    squared: true  # the squared error
    weight_power: 0.0  # no density weights
    rates:
      generator: 0.01  # weights are near 1
  middle: &later
    batches: ${..coarse.batches}
    order: ${..coarse.order}
    squared: ${..coarse.squared}
    weight_power: ${..coarse.weight_power}
    steps_per_frame: ${..coarse.steps_per_frame}
    step_s: ${..coarse.step_s}
    step_readouts: ${..coarse.step_readouts}
    rates:
      generator: 0.005  # weights are near 1
  fine:
    <<: *later
    template_resolution: 1.0  # the template is on the output grid
    shading: false  # the coil maps alone shade the body
    bins: 25  # as for the adults; the neonate had 150

regulariser:
  image:
    weight: 0.01  # λ₂, against the residual's mean square
    isotropic: false  # the l1 norm of the gradient
  temporal:
    weight: 1.0e-4  # λ₁, against the residual's mean square
  field:
    weight: 0.0  # only the generator keeps the fields smooth
