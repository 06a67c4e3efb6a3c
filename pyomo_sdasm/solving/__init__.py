"""Solving a transcription: the first guess, scaling, IPOPT's starts and the mesh's error."""
