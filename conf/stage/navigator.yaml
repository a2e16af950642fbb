_target_: mocoexp.stages.navigator.NavigatorStage
source: centre  # centre (of k-space), image (coarse images), belt, or time (no breathing: bins by the clock)
bins: 5  # their number, or a list with each one's share of the readouts; a loop of 5 has 8 states
by: loop  # amplitude; loop (amplitude, with inhaling and exhaling apart); or phase between exhalations
even_width: 0.7  # 0 gives bins their shares of the readouts, 1 makes them equally wide
band_hz: [0.1, 0.8]  # rates that count as breathing, in Hz; raise the second for infants
cluster: 0.9  # correlation above which two coils show the same motion
flip: false  # invert the automatic choice of which way is inhalation
remove_delay: true  # shift the signal in time to match the motion seen in coarse images
bulk_threshold: 0.5  # shift between exhalations that is bulk motion, in breath depths; null keeps all
most_rejected: 0.65  # if bulk motion affects a larger share of the scan, nothing is rejected
image_s: 0.3  # time that each of the image navigator's images spans, in s
heart_bins: 1  # phases of the heartbeat into which each breathing state is split; 1 ignores the heart
heart_source: auto  # ecg (the scan's ECG or pulse trace), centre (of k-space), or auto for the trace if there is one
heart_band_hz: [0.7, 3.0]  # rates that count as a heartbeat in the centre of k-space, in Hz
heart_tolerance: 0.3  # a beat whose length differs from the median by more than this share is left out
