"""The prognostic models of NVIDIA's earth2studio, which is imported only by their users."""
