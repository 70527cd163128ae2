"""What runs on the scheduler and the workers, and the engine that drives a product."""
