weight: 0.001  # λ on total variation in this method, as a share of bright tissue
iterations: 12  # dual steps in each proximal step
