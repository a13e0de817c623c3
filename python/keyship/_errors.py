"""The exceptions, each named for what to do about it."""


class Error(Exception):
    """Anything that keyship reports. The message names the place, the cause and the way out."""

    __module__ = "keyship"


class RetryError(Error):
    """The disk, the network or a racing writer got in the way. The same call may work later."""

    __module__ = "keyship"


class FixCallError(Error, ValueError):
    """The call cannot work as it is: an unknown table, a bad option."""

    __module__ = "keyship"


class WrongTypeError(FixCallError, TypeError):
    """A key or an argument is of the wrong kind, or there is no such keyword."""

    __module__ = "keyship"


class NotFoundError(FixCallError, KeyError):
    """There is no such column, or `to_numpy` met an absent key or a null and had no `fill=`."""

    __module__ = "keyship"

    def __str__(self) -> str:
        # `KeyError` would put the whole sentence in quotes.
        return Exception.__str__(self)


class FixInputError(Error):
    """The input holds something that cannot go into the table, or could not be read to its end."""

    __module__ = "keyship"


class FetchAgainError(Error):
    """A stored file is damaged or gone. Fetch or build the table again."""

    __module__ = "keyship"


class UpgradeError(Error):
    """A newer release of keyship wrote the table."""

    __module__ = "keyship"


class ReviewError(Error):
    """A gate, a hold or a validator refused the version. Check it, then force or release."""

    __module__ = "keyship"
