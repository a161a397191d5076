"""The controller of `sample`: its routes, its loop and its policy."""
