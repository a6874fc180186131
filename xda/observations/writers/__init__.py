"""Writing reports, with their departures, in the formats of other programs."""
