"""Aguiar's methods, in which neighbours agree over the edges of a network."""
