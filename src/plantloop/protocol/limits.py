"""The caps of a plant server. docs/security.md states them."""

CLIENTS = 50
"""Sessions, each on a connection of its own. Controllers in their seats come on top."""
NEWCOMERS = 50
"""Connections that have neither a session among those nor a seat."""
NEWCOMER_SECONDS = 30
STALL_SECONDS = 20
SESSION_SECONDS = (5.0, 600.0)
MAX_DETACHED_SESSIONS = 10
"""Sessions with subscriptions that wait for their client, whose connection is lost."""
MAX_DETACHED_SECONDS = 120
MIN_SILENCE_SECONDS = 2.0
"""Before a session's actuators may pass to a new session of the same client."""

CHUNK_BYTES = 65_535
MIN_CHUNK_BYTES = 1024
REQUEST_BYTES = 256 * 1024
CONTROLLER_REQUEST_BYTES = 32 * 1024 * 1024
"""A controller hands in what its law has learnt, as JSON within JSON."""
UNSENT_BYTES = 1024 * 1024
"""Beyond this, a connection's requests wait until it has read its replies."""

NODES = 1000
"""In one request."""
SLOW_NODES = 100
"""In one Browse, TranslateBrowsePaths or Call, which take far longer for each."""
MAX_PATH_STEPS = 32
HISTORY_VALUES = 20_000
"""In one reply, over all its nodes."""

SUBSCRIPTIONS = 10
ITEMS = 1000
"""Monitored items of one session."""
ALL_ITEMS = 5000
QUEUE = 1000
QUEUED_VALUES = 10_000
"""The queues of one session's items share this, beyond the one place that each has."""
PUBLISHING_MILLISECONDS = (5.0, 3_600_000.0)
SAMPLING_MILLISECONDS = (1.0, 3_600_000.0)
MAX_PUBLISH_REQUESTS = 64
"""Waiting in one session. Twice as many messages are kept for Republish."""
MAX_UNACKNOWLEDGED_BYTES = 1024 * 1024
MAX_NOTIFICATIONS = 1000
MAX_NOTIFICATION_BYTES = 256 * 1024
"""In one message. The rest follows with the next Publish request."""
