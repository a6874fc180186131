"""GenCast in torch."""
