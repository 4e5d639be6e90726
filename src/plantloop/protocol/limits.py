"""The limits of a plant server, which the manual states. Time-outs are in seconds."""

MAX_CLIENTS = 50
"""Sessions, each on a connection of its own. Attached controllers do not count."""
MAX_PENDING_CONNECTIONS = 50
"""Connections that have neither one of those sessions nor an attached controller."""
PENDING_TIMEOUT = 30
STALL_TIMEOUT = 20
"""For a client that does not fetch its data."""
MIN_SESSION_TIMEOUT = 5.0
MAX_SESSION_TIMEOUT = 600.0
MAX_DETACHED_SESSIONS = 10
"""Sessions with subscriptions that wait for their client, whose connection is lost."""
MAX_DETACHED_SECONDS = 120
MIN_SILENCE_SECONDS = 2.0
"""Before a session's actuators may pass to a new session of the same client."""

MAX_CHUNK_BYTES = 65_535
MIN_CHUNK_BYTES = 1024
MAX_REQUEST_BYTES = 256 * 1024
MAX_CONTROLLER_REQUEST_BYTES = 32 * 1024 * 1024
"""A controller sends its law's memory, as JSON within JSON."""
MAX_UNSENT_BYTES = 1024 * 1024
"""Beyond this, a connection's requests wait until it has read its replies."""

MAX_NODES = 1000
"""In one request."""
MAX_SLOW_NODES = 100
"""In one Browse, TranslateBrowsePaths or Call, which take far longer for each."""
MAX_PATH_STEPS = 32
MAX_HISTORY_VALUES = 20_000
"""In one reply, over all its nodes."""

MAX_SUBSCRIPTIONS = 10
MAX_ITEMS = 1000
"""Monitored items of one session."""
MAX_SERVER_ITEMS = 5000
MAX_EVENT_ITEMS = 10
"""Those of one session's items that are for events."""
MAX_FILTER_OPERANDS = 300
"""In the select clauses of an event filter, and again in its where clause."""
MAX_QUEUE_SIZE = 1000
MAX_QUEUED_VALUES = 10_000
"""The queues of one session's items share this, beyond the one place that each has."""
MIN_PUBLISHING_MILLISECONDS = 5.0
MIN_SAMPLING_MILLISECONDS = 1.0
MAX_INTERVAL_MILLISECONDS = 3_600_000.0
"""For publishing and for sampling."""
MAX_PUBLISH_REQUESTS = 64
"""Waiting in one session. Twice as many messages are kept for Republish."""
MAX_UNACKNOWLEDGED_BYTES = 1024 * 1024
MAX_NOTIFICATIONS = 1000
MAX_NOTIFICATION_BYTES = 256 * 1024
"""In one message. The rest follows with the next Publish request."""
