"""Scans stored as one record a readout, as ISMRMRD and Siemens files are, into `Raw`."""
