"""When messages come: on a made schedule, or along a recorded route."""
