"""The fast forms of the layers that the networks share."""
