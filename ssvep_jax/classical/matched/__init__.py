"""Our own decoder, with its noise model and priors."""
