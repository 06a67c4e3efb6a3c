"""What a model consists of: its time axes and mesh, and the role and time of each part."""
