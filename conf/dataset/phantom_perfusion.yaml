# A contrast bolus during free breathing, with liver lesions that show only while it passes.
# With breathing_mm=0 the body is still, and only its contrast changes.
defaults:
  - phantom_contrast
  - _self_

lesions_mm: [10, 16, 24]  # diameters of the lesions, mm
