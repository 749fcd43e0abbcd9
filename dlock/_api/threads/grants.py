"""The core's own grants are those for threads."""

from dlock._primitives.multilock import MultiGrant
from dlock._session.grant import Grant

__all__ = ["Grant", "MultiGrant"]
