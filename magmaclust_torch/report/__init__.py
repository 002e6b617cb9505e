"""One page on a fitted model, for a reader who knows the data and not the method."""
