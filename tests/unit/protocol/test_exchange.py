import struct

from hypothesis import given
from hypothesis import strategies as st

from plantloop.core.messages import OutputMessage, SampleMessage
from plantloop.protocol import exchange


@given(st.floats(allow_nan=False))
def test_every_double_crosses_the_link_to_the_last_bit(value):
    answer = exchange.decode_request(exchange.encode_request(OutputMessage(1, 2, {"u": value})))
    sent = SampleMessage("act", 1, 2, 0.0, {"y": value}, {}, {}, {"r": ((0.0, value),)})
    sent = exchange.decode_response(exchange.encode_response(sent))
    arrived = (answer.values["u"], sent.measurements["y"], sent.profiles["r"][0][1])
    assert struct.pack("3d", *arrived) == struct.pack("3d", value, value, value)
