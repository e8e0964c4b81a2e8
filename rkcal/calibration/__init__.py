"""The calibration model, its two inference paths, and their results."""
