"""The methods that BPOP is compared with. Each turns a `Log` into a `PartialOrder`."""


class OutOfReach(Exception):
    """A method cannot handle a log of this size. The sweep skips it, and gives this reason."""
