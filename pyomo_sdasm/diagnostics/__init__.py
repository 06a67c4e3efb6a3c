"""Faults and warnings that a model shows before any true evaluation."""
