"""What all three problems share: losses, objectives, limits, and the solve loop."""
