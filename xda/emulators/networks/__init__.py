"""The emulators' networks, and their training. The manual's "What a fit learns" explains them.

`Emulator` is the base of the three kinds, which are in `_linear`, `_edm` and `_interpolant`. A
diffusion emulator may have these further parts, whose names are also keys in model files:

- *transport*: a layer that advects each field along a learnt flow.
- *shooting*: the shooting method for a boundary-value problem. It searches for the forcing under
  which the transport carries the last state to a noisy next one, and so denoises that.
- *damping*: a gain below 1 on those modes of the mean forecast of which the history holds little.
- *span*: a projection on the subspace that the history's states lie in.
"""
