from tests.paper.offline import offline  # noqa: F401
