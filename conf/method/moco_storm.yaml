# @package _global_
# MoCo-SToRM (Zou et al., 2022): one template, warped by fields that a network makes from latents.
defaults:
  - /stage@stage.coarse: latent_motion
  - /stage@stage.middle: latent_motion
  - /stage@stage.fine: latent_motion
  - override /regulariser/image: tv
  - override /regulariser/temporal: tv
  - _self_

method:
  name: moco_storm
  stages: [coarse, middle, fine]  # in the order that they run

generator:
  _target_: mocoexp.models.motion.generator.start_generated_fields
  _partial_: true
  latent_size: 8  # numbers that describe the motion at one time
  features: [16, 8, 8]  # channels of each hidden layer
  control_points: 24  # of the fields, along the longest side
  doublings: 1  # how many of the last convolutions double the grid
  slope: 0.6  # of the rectifier below zero; 0 is ReLU

stage:
  coarse:
    max_size: 48  # the most voxels along the longest side
    strengths:
      image: 0.3  # a flattened coarse template would hide the motion
  middle:
    epochs: 8  # passes through the time steps
    resolution: 0.6  # share of the sampled k-space radius that is fitted
    steps_per_frame: 3  # instants of a frame that get a latent of their own
    rates:
      generator: 0.02  # weights are near 1
      latents: 0.1  # latents are near 1
  fine:
    epochs: 4  # passes through the time steps
    only_for_motion: false  # a scan of one frame gets its image here
    binned_passes: 2  # passes through the latent bins before each
    resolution: 1.0  # share of the sampled k-space radius that is fitted
    template_resolution: 1.25  # how many times finer than the output the template is
    shading: true  # a smooth gain that stays with the coils while the body moves
    steps_per_frame: ${..middle.steps_per_frame}
    rates:
      template: 0.01  # share of bright tissue
      generator: 0.01  # weights are near 1
      latents: 0.03  # latents are near 1

regulariser:
  image:
    weight: 0.1  # λ₂ on the template, against the residual's root mean square
  temporal:
    weight: 2.0e-3  # λ₁ on the latents, against the residual's root mean square
  field:
    weight: 0.03  # γ on the fields, against the residual's root mean square
