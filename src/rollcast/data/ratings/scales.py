from rollcast.state_names import WITHDRAWN, is_withdrawn, named_defaults  # noqa: F401
from rollcast.states import MOST_STATES, describe, found_states, named_space  # noqa: F401
