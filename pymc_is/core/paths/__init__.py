"""From draws of one density to the normalising constants of its neighbours."""
