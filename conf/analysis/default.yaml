# What is measured after every run; docs/analysis.md defines each figure.
regions: {}  # name: {centre: [...], size: [...]}, mm from the centre voxel along the image axes
frame: null  # the frame that image measures are taken in; null is the first that is breathed out
heart_band_hz: [0.7, 2.5]  # where the heart rate is sought, Hz
heart_pass_hz: 0.05  # width of the band kept around the heart rate, Hz
lungs:  # their volume over time and their ventilation, for methods with fields
  enabled: true  # false leaves them out
  mask: null  # a NIfTI or .npy mask of the lungs in `frame`; null finds them
  frames: 64  # the most frames that the maps are made from: half the emptiest, half the fullest
  smoothing_mm: null  # standard deviation of the maps' smoothing, mm; null is what their noise needs
  defect_share: 0.5  # lung that fills by less than this fraction of the median is a defect
follow: {}  # name: {point: [...], frame: 0}; in place of point also voxel, patient or mask: FILE
cycles: []  # breath, heartbeat or both: the result as one mean cycle
phases: 10  # frames of such a cycle
views: {}  # name: {plane: short_axis, centre: [...], slices: 3}; oblique slices of a 3D scan
halves: false  # also fit two halves of the readouts, and map where they disagree
