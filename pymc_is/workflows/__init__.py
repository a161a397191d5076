"""Questions about the neighbours of a fit: other folds, priors, hypotheses and terms."""
