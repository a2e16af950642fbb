_target_: mocoexp.stages.registration.RegistrationStage
registration: ${registration}  # registration=demons or mslr
reference: 0  # the state that all are registered to; 0 is the end of exhalation
average: false  # give the mean of the aligned states
