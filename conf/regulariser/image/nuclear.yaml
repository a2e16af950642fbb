_target_: mocoexp.models.regularisers.norms.NuclearNorm  # singular values of the states x voxels matrix
weight: 0.0012  # λ, as a share of bright tissue
