"""The OPC UA transport and standard services, built on asyncua's internals."""
