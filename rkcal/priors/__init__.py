"""Priors as plain numbers, so that inference needs neither PyMC nor a compiler."""
