"""The plant side: the sample engine, its scan loop, and the OPC UA server around it."""
