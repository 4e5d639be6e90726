"""The driver for the OPC UA server of a PLC, a DCS or a gateway."""
