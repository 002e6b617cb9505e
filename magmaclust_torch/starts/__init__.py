"""Where parameters and memberships begin, from arrays of observations."""
