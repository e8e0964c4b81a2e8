"""MCMC: the engines behind `Calibration.sample`, and the policy that runs them."""
