"""The search for the modes, empirical Bayes, and the records of what inference finds."""
