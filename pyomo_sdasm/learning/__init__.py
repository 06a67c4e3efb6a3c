"""From samples to a surrogate, and to the other explanations that the samples allow."""
