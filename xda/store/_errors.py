"""Why a store does not take a call."""

from xda.support import OtherRunError


def other_run(address: str, cause: str) -> OtherRunError:
    """The error for a call that is not the store's own."""
    return OtherRunError(
        f"the store {address} belongs to another run: {cause}. Choose another path, or pass "
        "overwrite=True to start it afresh"
    )


def damaged(address: str, cause: str) -> ValueError:
    """The error for a store that cannot be trusted."""
    return ValueError(
        f"the store {address} is damaged: {cause}. Restore it from a copy, or choose another path "
        "or pass overwrite=True to run it afresh"
    )
