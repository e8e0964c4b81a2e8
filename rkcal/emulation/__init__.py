"""`emulate`: runs of an expensive simulator, placed by the data and by the runs so far."""
