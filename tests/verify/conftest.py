from tests.interface.conftest import command  # noqa: F401
from tests.search.test_parallel import started_workers  # noqa: F401
from tests.soundness.conftest import deep_loss_caps  # noqa: F401
