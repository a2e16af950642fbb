_target_: mocoexp.stages.learned.inference.InferenceStage
aligned: false  # use the network for aligned states, with the registration stage's fields
exhaled_share: null  # one image from this most exhaled share of the readouts; null gives every state
patches: ${stage.training.patches}
