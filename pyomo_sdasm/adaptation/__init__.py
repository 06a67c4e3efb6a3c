"""The mesh's effect on the QoI, and splitting the elements that cause most of it."""
