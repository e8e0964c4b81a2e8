"""The statistical model: data, parameters, trend, discrepancy and noise, in NumPy."""
