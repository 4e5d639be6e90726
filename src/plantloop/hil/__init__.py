"""Hardware in the loop: the drivers, their interlock and scaling, and the virtual rig. Internal."""
