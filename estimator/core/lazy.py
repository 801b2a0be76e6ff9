"""`functools.cached_property`, without the lock that it takes on Python 3.11.

An estimate fills a hundred such properties, and no object is shared in a way that needs the lock.
"""

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property:
        """Calls the method once, and leaves its value in the instance's `__dict__`."""

        def __init__(self, method: Any) -> None:
            self._method, self._name, self.__doc__ = method, method.__name__, method.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self._name] = self._method(instance)
            return value


__all__ = ["cached_property"]
