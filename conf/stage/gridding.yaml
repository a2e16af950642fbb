_target_: mocoexp.stages.gridding.GriddingStage
