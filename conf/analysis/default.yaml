# What is measured after every run; docs/analysis.md defines each figure.
regions: {}  # name: {centre: [...], size: [...]}, mm from the centre voxel along the image axes
frame: null  # the frame that image measures are taken in; null is the first that is breathed out
heart_band_hz: [0.7, 2.5]  # where the heart rate is sought, Hz
heart_pass_hz: 0.05  # width of the band kept around the heart rate, Hz
