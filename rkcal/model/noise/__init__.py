"""Measurement error. `interface` says what a noise provides, and `choice` which one an output gets."""
