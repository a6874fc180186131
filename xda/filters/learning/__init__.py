"""Settings that are learnt from the departures, as a run goes."""
