"""Camera motion, shot boundaries, temporal segments and panoramas. `camera.py` defines the registration interface."""
