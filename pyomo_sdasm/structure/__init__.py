"""What a discretised model consists of: its mesh, and the role and time of each part."""
