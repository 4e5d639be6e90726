"""The caps of a plant server. docs/security.md states each of them."""

from asyncua import ua

CLIENTS = 50
"""Sessions, each on a connection of its own. Controllers in their seats come on top."""
NEWCOMERS = 50
"""Connections that have neither a session among those nor a seat."""
NEWCOMER_SECONDS = 30
STALL_SECONDS = 20

CHUNK_BYTES = 65_535
REQUEST_BYTES = 256 * 1024
CONTROLLER_REQUEST_BYTES = 32 * 1024 * 1024
"""A controller hands in what its law has learnt, as JSON within JSON."""
UNSENT_BYTES = 1024 * 1024
"""Beyond this, a connection's requests wait until it has read its replies."""

NODES = 1000
"""In one request."""
SLOW_NODES = 100
"""In one Browse, TranslateBrowsePaths or Call, which take far longer for each."""
HISTORY_VALUES = 20_000
"""In one reply, over all its nodes."""

SUBSCRIPTIONS = 10
ITEMS = 1000
"""Monitored items of one session."""
ALL_ITEMS = 5000
DEFAULT_QUEUE = 100
QUEUE = 1000
QUEUED_VALUES = 10_000
"""The queues of one session's items share this, beyond the one place that each has."""
UNACKNOWLEDGED_MESSAGES = 3
PUBLISHING_MILLISECONDS = (5.0, 3_600_000.0)

_Ids = ua.ObjectIds
ADVERTISED = {
    _Ids.Server_ServerCapabilities_MaxSessions: CLIENTS,
    _Ids.Server_ServerCapabilities_MaxSubscriptions: CLIENTS * SUBSCRIPTIONS,
    _Ids.Server_ServerCapabilities_MaxSubscriptionsPerSession: SUBSCRIPTIONS,
    _Ids.Server_ServerCapabilities_MaxMonitoredItems: ALL_ITEMS,
    _Ids.Server_ServerCapabilities_MaxMonitoredItemsPerSubscription: ITEMS,
    _Ids.Server_ServerCapabilities_MaxMonitoredItemsQueueSize: QUEUE,
    _Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead: NODES,
    _Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite: NODES,
    _Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData: NODES,
    _Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRegisterNodes: NODES,
    _Ids.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall: NODES,
    _Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerMethodCall: SLOW_NODES,
    _Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse: SLOW_NODES,
    _Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds: (
        SLOW_NODES
    ),
    _Ids.HistoryServerCapabilities_MaxReturnDataValues: HISTORY_VALUES,
}
"""The standard's nodes from which clients learn of the caps."""
