"""The algebra, from tensors to tensors. Nothing here reads a value on the host.

| file | what it holds |
|---|---|
| `terms.py` | an individual's likelihood for the means, and Proposition 3.1: the memberships |
| `hyper_posterior.py` | Proposition 3.2: the posterior of the mean processes |
| `sums.py` | Proposition 3.3: the bound; and the step of a mini-batch |
| `conditioning.py` | Propositions 4.1 and 4.2: the forecast of a new individual |
| `sites.py` | observations that are not Gaussian, as Gaussian ones |
| `gaussian.py`, `solvers.py`, `semiseparable.py`, `linalg.py` | what those stand on |

K counts clusters, P sets of inputs, S individuals on one set, n their points, and r inducing
points. A first axis of "1 or K" is 1 where all clusters share the tensor.
"""
