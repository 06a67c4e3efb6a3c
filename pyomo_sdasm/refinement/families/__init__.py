"""The further cases of a problem: those that guide the samples, and solving one or all."""
