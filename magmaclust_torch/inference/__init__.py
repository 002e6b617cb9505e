"""The paper's algebra: sums, posterior, memberships, bound and the M-step's objective."""
