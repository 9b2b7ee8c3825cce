"""From a rig's recording to a plant. `identifying.py` runs the other files in order."""
