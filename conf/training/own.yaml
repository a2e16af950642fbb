_target_: mocoexp.stages.learned.scan_lists.ScanLists  # no lists: train on the scan that is reconstructed
