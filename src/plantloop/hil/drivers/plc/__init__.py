"""Another vendor's OPC UA server, as of a PLC or DCS, made to act as a plant."""
