_target_: mocoexp.models.regularisers.wavelet.WaveletSparsity  # the l1 norm of wavelet coefficients
weight: 0.01  # λ, as a share of bright tissue
wavelet: db4  # any orthogonal wavelet that PyWavelets names
levels: 4  # halvings of each axis, as far as its length allows
