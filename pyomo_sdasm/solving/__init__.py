"""Solving a transcription: the first guess, other starts, scaling, Newton's method and IPOPT."""
