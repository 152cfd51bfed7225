"""A radio without hardware, for GNU Radio's own Python: ZeroMQ in, two echoes, ZeroMQ out.

Its arguments are the address to read, the one to send at, push or pub, and "tags" or "plain".
"""

import sys

from gnuradio import channels, gr, zeromq

incoming, outgoing, kind, tags = sys.argv[1:]
size, tagged = gr.sizeof_gr_complex, tags == "tags"
source = {"push": zeromq.pull_source, "pub": zeromq.sub_source}[kind]
sink = {"push": zeromq.push_sink, "pub": zeromq.pub_sink}[kind]
chain = [
    source(size, 1, incoming, 100, tagged, 16),
    channels.channel_model(0.002, 0, 1, [1, 0, 0, 0, 0.5j], 1),
    sink(size, 1, outgoing, 100, tagged, 1000),
]
top = gr.top_block()
top.connect(*chain)
top.start()
sys.stdin.read()
top.stop()
top.wait()
