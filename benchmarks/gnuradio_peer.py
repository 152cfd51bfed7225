"""The same work in GNU Radio 3.10, for the system's Python: prints the seconds that it took."""

import sys
import time
from typing import Any

import numpy as np
from gnuradio import blocks, channels, fft, gr

N = 256


class PassThrough(gr.sync_block):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("pass", in_sig=[(np.complex64, N)], out_sig=[(np.complex64, N)])

    def work(self, inputs: Any, outputs: Any) -> int:
        outputs[0][:] = inputs[0]
        return len(outputs[0])


def link() -> list[Any]:
    first, second = (np.exp(-2j * np.pi * rate * np.arange(N) ** 2) for rate in (11 / 512, np.pi))
    taps = np.zeros(11, complex)
    taps[[2, 5, 9]] = 0.62 - 0.31j, -0.18 + 0.44j, 0.21 + 0.19j
    return [
        blocks.multiply_const_vcc(second.conj().tolist()),
        fft.fft_vcc(N, False, []),
        blocks.multiply_const_vcc((first.conj() / np.sqrt(N)).tolist()),
        blocks.vector_to_stream(gr.sizeof_gr_complex, N),
        channels.channel_model(noise_voltage=0.1, taps=taps.tolist()),
        blocks.stream_to_vector(gr.sizeof_gr_complex, N),
        blocks.multiply_const_vcc(first.tolist()),
        fft.fft_vcc(N, True, []),
        blocks.multiply_const_vcc((second / np.sqrt(N)).tolist()),
    ]


def main() -> None:
    work, frames = sys.argv[1], int(sys.argv[2])
    symbols = np.exp(0.5j * np.pi * (np.random.default_rng(0).integers(4, size=200 * N) + 0.5))
    chain = [
        blocks.vector_source_c(symbols.tolist(), True, N),
        blocks.head(gr.sizeof_gr_complex * N, frames),
        *(link() if work == "link" else [PassThrough() for _ in range(10)]),
        blocks.null_sink(gr.sizeof_gr_complex * N),
    ]
    top = gr.top_block()
    top.connect(*chain)
    started = time.perf_counter()
    top.run()
    print(time.perf_counter() - started)


if __name__ == "__main__":
    main()
