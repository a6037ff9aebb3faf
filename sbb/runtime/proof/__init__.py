"""Saves a proof: a journal of all inferences grows during the search, and the proof is distilled from it at the end."""
