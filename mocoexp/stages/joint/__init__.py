"""The two stages of moco_joint, and what they are made of."""
