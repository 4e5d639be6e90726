"""A Modbus RTU device from another library, on a loopback socket."""

import asyncio
import threading

from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


class PymodbusServer:
    """Unit 2, with eight holding and eight input registers.

    Attributes:
        reads_back: If set, gives the word with which a holding register is read, from its own.
    """

    def __init__(self, inputs):
        self.functions = []
        self.reads_back = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._call(self._start([*inputs, *[0] * (8 - len(inputs))]))
        self.url = f"socket://127.0.0.1:{self._server.transport.sockets[0].getsockname()[1]}"

    async def _start(self, inputs):
        bits = [[SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2)]
        words = [
            [SimData(0, values=each, datatype=DataType.REGISTERS)] for each in ([77] * 8, inputs)
        ]
        self._server = ModbusTcpServer(
            SimDevice(2, simdata=(*bits, *words)),
            framer=FramerType.RTU,
            address=("127.0.0.1", 0),
            trace_pdu=self._trace,
        )
        await self._server.serve_forever(background=True)

    def _trace(self, sending, pdu):
        self.functions.append(pdu.function_code)
        if sending and pdu.function_code == 3 and self.reads_back:
            pdu.registers = [self.reads_back(word) for word in pdu.registers]
        return pdu

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    def holding(self, start, count=1):
        return list(self._call(self._server.async_getValues(2, 3, start, count)))

    def overwrite(self, start, word):
        self._call(self._server.async_setValues(2, 6, start, [word]))

    def measure(self, start, word):
        self._call(self._server.async_setValues(2, 4, start, [word & 0xFFFF]))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._call(self._server.shutdown())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
