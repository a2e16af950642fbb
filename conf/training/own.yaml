_target_: mocoexp.stages.scan_lists.ScanLists  # no lists: train on the scan that is reconstructed
