"""An ensemble of networks that each give a mixture of Gaussians."""
