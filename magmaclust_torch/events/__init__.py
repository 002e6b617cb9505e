"""A time to an event, modelled with the curves: its columns, its hazard, and time at risk."""
