"""Outside things made to act as a plant, and the virtual rig. Internal."""
