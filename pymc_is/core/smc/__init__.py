"""The SMC engine, and tempering."""
