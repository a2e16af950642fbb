# One level of MoCo-SToRM: the generator, the latents and the template, fitted together.
_target_: mocoexp.stages.latent_motion.LatentMotionStage
enabled: true  # false leaves the level out
epochs: 40  # passes through the time steps
batches: 25  # steps of the generator and the template in such a pass; latents step once
binned_passes: 0  # passes through the latent bins before each; they hold the latents fixed
bins: 40  # clusters of like latents, each with one field
resolution: 0.35  # share of the sampled k-space radius that is fitted
max_size: null  # the most voxels along the longest side; null for no limit
template_resolution: 1.0  # how many times finer than this level the template is
only_for_motion: true  # a scan of one frame skips this level
steps_per_frame: 1  # instants of a frame that get a latent of their own
order: 3  # 1 warps linearly, 3 by cubic B-splines
shading: false  # true fits a smooth gain that stays with the scanner
weight_power: 0.5  # power of the density weights in the data term
squared: false  # true squares the data term
motion: ${generator}
regularisers:
  image: ${regulariser.image}
  field: ${regulariser.field}
  temporal: ${regulariser.temporal}
strengths:
  image: 1.0  # multiplies regulariser.image.weight at this level
rates:  # Adam's learning rates; 0 fixes a group
  template: 0.005  # share of bright tissue
  generator: 0.05  # weights are near 1
  latents: 0.2  # latents are near 1
  shading: 0.002  # share of the gain
final_rate: 0.05  # share of each rate that is left at the end
temporal_betas: [0.7, 0.9]  # Adam's memory for the latents
optimiser:
  _target_: torch.optim.Adam
  _partial_: true
  betas: [0.9, 0.99]  # Adam's memory for the generator and the template
  eps: 1.0e-15  # far below the gradients, which are means over many voxels
  fused: true  # one pass over each parameter
