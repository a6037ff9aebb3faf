from tests.interface.conftest import command, no_search  # noqa: F401
