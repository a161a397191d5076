"""Student-t mixtures: what they are made of, and how they are fitted."""
