"""The mean and individual processes as modules, and how their parameters are shared."""
