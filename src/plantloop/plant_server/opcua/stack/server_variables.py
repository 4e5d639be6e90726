"""The values of the standard's variables that describe a server (OPC UA part 5, 6.3).

asyncua fills in the status, the build and the namespaces. Any other that is not listed here, such
as the diagnostics, reads as BadNotReadable.
"""

from asyncua import ua

from plantloop.protocol import limits

_Types = ua.VariantType
_CAPABILITY = "Server_ServerCapabilities_"
_PROFILE = "http://opcfoundation.org/UA-Profile/Server/MicroEmbeddedDevice2017"

_COUNTS = {
    "MaxSessions": limits.MAX_CLIENTS,
    "MaxSubscriptions": limits.MAX_CLIENTS * limits.MAX_SUBSCRIPTIONS,
    "MaxSubscriptionsPerSession": limits.MAX_SUBSCRIPTIONS,
    "MaxMonitoredItems": limits.MAX_SERVER_ITEMS,
    "MaxMonitoredItemsPerSubscription": limits.MAX_ITEMS,
    "MaxMonitoredItemsQueueSize": limits.MAX_QUEUE_SIZE,
    # No string or array has a limit of its own, but each must fit into a request.
    "MaxArrayLength": limits.MAX_REQUEST_BYTES,
    "MaxStringLength": limits.MAX_REQUEST_BYTES,
    "MaxByteStringLength": limits.MAX_REQUEST_BYTES,
    "OperationLimits_MaxNodesPerRead": limits.MAX_NODES,
    "OperationLimits_MaxNodesPerWrite": limits.MAX_NODES,
    "OperationLimits_MaxNodesPerHistoryReadData": limits.MAX_NODES,
    "OperationLimits_MaxNodesPerHistoryReadEvents": limits.MAX_NODES,
    "OperationLimits_MaxNodesPerRegisterNodes": limits.MAX_NODES,
    "OperationLimits_MaxMonitoredItemsPerCall": limits.MAX_NODES,
    "OperationLimits_MaxNodesPerMethodCall": limits.MAX_SLOW_NODES,
    "OperationLimits_MaxNodesPerBrowse": limits.MAX_SLOW_NODES,
    "OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds": limits.MAX_SLOW_NODES,
}
_CAPABILITIES = {
    "ServerProfileArray": ua.Variant([_PROFILE], _Types.String),
    "LocaleIdArray": ua.Variant(["en"], _Types.String),
    "SoftwareCertificates": ua.Variant([], _Types.ExtensionObject),
    "MinSupportedSampleRate": ua.Variant(0.0),
    "MaxBrowseContinuationPoints": ua.Variant(limits.MAX_SLOW_NODES, _Types.UInt16),
    # 0 sets no limit: there are no queries, and a point of the history is not stored.
    "MaxQueryContinuationPoints": ua.Variant(0, _Types.UInt16),
    "MaxHistoryContinuationPoints": ua.Variant(0, _Types.UInt16),
} | {name: ua.Variant(count, _Types.UInt32) for name, count in _COUNTS.items()}
_ABSENT_HISTORY = (
    "AccessHistoryEvents",
    "InsertData",
    "ReplaceData",
    "UpdateData",
    "DeleteRaw",
    "DeleteAtTime",
    "InsertEvent",
    "ReplaceEvent",
    "UpdateEvent",
    "DeleteEvent",
    "InsertAnnotation",
)
_HISTORY = {
    "AccessHistoryDataCapability": ua.Variant(True),
    "MaxReturnDataValues": ua.Variant(limits.MAX_HISTORY_VALUES, _Types.UInt32),
    "MaxReturnEventValues": ua.Variant(0, _Types.UInt32),
} | {f"{name}Capability": ua.Variant(False) for name in _ABSENT_HISTORY}


def server_variables(application_uri: str) -> dict[int, ua.Variant]:
    """Return each value by the number of its node."""
    values = {
        "Server_ServerArray": ua.Variant([application_uri], _Types.String),
        "Server_Auditing": ua.Variant(False),
        "Server_ServerStatus_SecondsTillShutdown": ua.Variant(0, _Types.UInt32),
        "Server_ServerStatus_ShutdownReason": ua.Variant(ua.LocalizedText()),
        "Server_ServerDiagnostics_EnabledFlag": ua.Variant(False),
        "Server_ServerRedundancy_RedundancySupport": ua.Variant(
            ua.RedundancySupport.None_, _Types.Int32
        ),
    }
    values |= {_CAPABILITY + name: value for name, value in _CAPABILITIES.items()}
    values |= {f"HistoryServerCapabilities_{name}": value for name, value in _HISTORY.items()}
    return {getattr(ua.ObjectIds, name): value for name, value in values.items()}
