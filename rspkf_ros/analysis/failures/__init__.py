"""The search for rare failures along a recorded route, and what is made of them."""
