"""The OPC UA server around the sample engine."""
