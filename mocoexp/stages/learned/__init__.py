"""The stages that train and apply networks, and what they train on."""
