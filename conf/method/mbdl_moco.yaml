# @package _global_
# mbdl_dynamic's states are registered, and a second network is trained on the aligned states.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.training: training
  - /stage@stage.inference: inference
  - /stage@stage.registration: registration
  - /stage@stage.aligned_training: training
  - /stage@stage.aligned_inference: inference
  - /network: unrolled
  - /objective: self_supervised
  - /training: own
  - /registration: mslr

method:
  name: mbdl_moco
  # in the order that they run
  stages: [navigator, training, inference, registration, aligned_training, aligned_inference]

weights: null  # the weights.safetensors of an earlier run; null trains both networks

registration:
  weight: 0.01  # on the fields' total variation; two fields are composed, so they must invert well

stage:
  navigator:
    by: amplitude  # states by the depth of breathing
    bins: 6  # number of states
  training:
    phases: null  # all the states
  registration:
    _target_: mocoexp.stages.levelled_registration.LevelledRegistrationStage
    level: true  # bring the states to one brightness first
  aligned_training:
    registration: ${stage.registration}  # aligns the listed scans
    phases: ${stage.training.phases}
    patches: ${stage.training.patches}
  aligned_inference:
    aligned: true  # the other states are warped onto the target
