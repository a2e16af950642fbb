# @package _global_
# moco_joint as version 0.2.0 composed it.
defaults:
  - /stage@stage.forward_fields: joint
  - /stage@stage.refine_fields: joint
  - /stage@stage.images: joint
  - /stage@stage.refine_template: refine_template
  - /stage@stage.residual_modes: residual_modes
  - override /regulariser/image: edges
  - override /regulariser/field: sliding
  - override /regulariser/temporal: acceleration
  - _self_

method:
  name: five_stages
  stages: [forward_fields, refine_fields, images, refine_template, residual_modes]  # in the order that they run
  rigid: true  # a shift and a rotation of the whole body at each time step
  carried: true  # the deformation goes along with that move; false adds the two
  field_rank: 4  # modes of deformation that span the whole grid
  control_points: 32  # of the fields, along the longest side
  steps_per_frame: 3  # the most instants of a frame with their own field
  step_readouts: 4  # the fewest readouts of such an instant
  step_s: 0.08  # its least length, s
  intensity_rank: 16  # the most modes of intensity change; 0 leaves the term out
  intensity_weight: 0.04  # on their factors, in units of the image's noise
  shading: true  # a smooth gain that stays with the coils while the body moves
  dimming: true  # airy tissue may dim as it expands, as far as the data show that it does
  order: 3  # 1 warps linearly, 3 by cubic B-splines

stage:
  forward_fields:
    batches: 25  # steps of the spatial factors an epoch
    resolution: 0.4  # share of the sampled k-space radius
    max_size: 48  # voxels along the longest side
    slice_effort: 0.7  # a slice's last level does more, for which this saves the time
    coarsen_above: 26  # motion is smooth, so a finer scan needs no finer grid to find it
    steps_per_frame: 1  # motion within a frame waits for the next level
    dimming: false  # so coarse an image does not tell lung from vessel
    weight_power: 0.4  # power of the density weights
    smoothing: 2.0  # control points
    intensity:
      trial_voxels: 30000  # so that few modes can take up what is really motion
    strengths:
      field: 0.5  # weaker while the motion grows from nothing
      pose: 0.1  # likewise
  refine_fields:
    epochs: 14  # passes through the time steps
    resolution: 0.75  # share of the sampled k-space radius
    max_size: 64  # two voxels from one control point to the next
    slice_effort: 0.7  # as in the level before
    coarsen_above: 48  # likewise
    intensity:
      trial_voxels: 70000  # voxels of all modes together
    strengths:
      field: 0.5  # finer data need less help
      temporal: 20.0  # steps are shorter, so their differences are smaller
    rates:
      dimming: 0.03  # found here, while stiff fields cannot imitate it
      field_modes: 0.04  # spatial factors of the fields
      field_courses: 0.15  # their temporal factors
      pose: 0.2  # hundredths of the field of view
  images:
    epochs: 10  # passes through the time steps
    resolution: 1.25  # a grid this much finer than the output's keeps the warp from aliasing
    blocks_of: intensity  # what `blocks` adds to
    only_for_motion: false  # a scan of one frame gets its image here
    share_within: 0.02  # voxels
    slice_effort: 1.2  # what enters and leaves a slice takes many intensity modes, which are slow to fit
    large_above: 500000  # voxels of this level's grid
    large_share_within: 0.15  # voxels
    large_effort: 0.3  # the stage after this one finishes the template for less
    weight_power: 0.75  # power of the density weights
    phase_weight: 3.0  # phase varies far less than brightness does
    lung_weight_power: 0.45  # the dimming shows near the centre of k-space
    lung_stiffness: 0.003  # so that a part of the lung may fill less than its neighbours
    regularisers:
      expansion:
        weight: 0.003  # keeps the softer lung's change of volume from following the noise
    strengths:
      field: 0.3  # a stronger penalty flattens the heartbeat and drags the chest wall along
      temporal: 20.0  # steps are shorter, so their differences are smaller
    rates:
      template: 0.015  # share of bright tissue
      field_modes: 0.03  # spatial factors of the fields
      field_courses: 0.04  # their temporal factors
      pose: 0.04  # hundredths of the field of view
      intensity_courses: 0.08  # temporal factors of the intensity term
