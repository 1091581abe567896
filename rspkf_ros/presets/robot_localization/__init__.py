"""Turn robot_localization's parameter files into models that behave as its filters do."""
