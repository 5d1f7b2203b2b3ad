"""Our own decoders, with their noise model and priors."""
