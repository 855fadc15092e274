"""A GP's posterior mean and covariance in closed form, with their gradients by the inputs."""
