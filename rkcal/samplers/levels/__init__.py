"""The sampler for parameters that have a value for each level.

It alternates two kinds of exact move. One changes the levels, given all else. The other changes the common
parameters and the hyperparameters, and carries the levels along, so that each keeps its place in its own
conditional distribution. That is centred where a level has many data and non-centred where it has few.
"""
