"""A cohort's other columns, and the formulas that turn them into matrices."""
