"""The networks and regressions that `xda.fit` trains."""
