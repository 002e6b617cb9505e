"""How latent values become observations: families, transforms and limits."""
