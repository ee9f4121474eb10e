"""A model beside a live system: labels by id, nothing lost, and a service on top.

`model` has the public class, and `service` the routes. Both hand lists of rows to `stream`, which
has the rules for ids and limits. `state` is what is kept in memory, and `store` what is on disk.
"""

from adaptree.live.model import Answer, Live

__all__ = ["Answer", "Live"]
