"""The parts of OPC UA that the plant server and its clients share."""
