_target_: mocoexp.stages.learned.objectives.Supervised  # match a CG-SENSE image of exhalation
proxy_share: 0.53  # the most exhaled share of the readouts, which makes that image
proxy_iterations: 10  # its conjugate gradient steps
input_shares: [0.05, 0.3]  # least and most of those readouts that an example gets
consecutive: 0.5  # share of examples whose readouts follow each other; the rest are drawn at random
