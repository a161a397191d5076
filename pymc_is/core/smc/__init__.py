"""The SMC engine, and tempering with its Markov moves."""
