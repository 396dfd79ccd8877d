"""What outlives the controller."""
