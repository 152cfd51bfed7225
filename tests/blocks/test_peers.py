"""The blocks against the outputs of other people's code."""

import json

import numpy as np
from chains import quietly

import afdmkit
import afdmkit_blocks as blocks


def cases(outside_data, name):
    return json.loads((outside_data / "peers" / f"{name}.json").read_text())["cases"]


def numbers(entry):
    return np.array(entry["re"]) + 1j * np.array(entry["im"])


def send(case, frames):
    prefix = case["prefix_length"]
    waveform = blocks.Afdm(n=case["N"], c1=case["c1"], c2=case["c2"], l_max=prefix)
    rows = [
        [path["gain"]["re"], path["gain"]["im"], path["doppler"], path["delay"]]
        for path in case["paths"]
    ]
    modulator, channel, demodulator = blocks.Modulator(), blocks.Channel(), blocks.Demodulator()
    graph = afdmkit.Graph()
    graph.connect(
        waveform, blocks.ArraySource(frames, kind="DAFT frames"), modulator, channel, demodulator
    )
    graph.connect(waveform, blocks.Targets(targets=rows, scenes=len(frames)), channel["targets"])
    graph.record("s", modulator).record("r", channel).record("y", demodulator)
    result = quietly(afdmkit.run, graph)
    return {"s": result["s"][:, prefix:], "r": result["r"][:, prefix:], "y": result["y"]}


def check_modem(case, tolerance):
    for name, found in send(case, numbers(case["x"])[None]).items():
        np.testing.assert_allclose(
            found[0], numbers(case[name]), rtol=0, atol=tolerance, err_msg=case["name"]
        )


def test_octave_afdm(outside_data):
    peers = cases(outside_data, "octave_afdm")
    assert len(peers) == 6
    for case in peers:
        check_modem(case, 1e-9)
        if "H_eff" in case:
            matrix = send(case, np.eye(case["N"], dtype=complex))["y"].T
            np.testing.assert_allclose(matrix, numbers(case["H_eff"]), rtol=0, atol=1e-9)


def test_torch_fractional_delay(outside_data):
    peers = cases(outside_data, "torch_fractional_delay")
    assert len(peers) == 2
    for case in peers:
        check_modem(case, 1e-4)


def test_commpy_zadoff_chu(outside_data):
    peers = cases(outside_data, "commpy_zadoff_chu")
    assert len(peers) == 8
    for case in peers:
        length = case["length"]
        pilot, framer = (
            blocks.ZadoffChu(length=length, root=case["root"], power_db=0),
            blocks.Framer(),
        )
        graph = afdmkit.Graph().connect(blocks.Afdm(), pilot, framer["layout"])
        graph.connect(blocks.ArraySource(np.zeros(256 - length, complex), kind="symbols"), framer)
        frame = quietly(afdmkit.run, graph.record("x", framer))["x"][0]
        np.testing.assert_allclose(
            frame[:: 256 // length][:length], numbers(case), rtol=0, atol=1e-9
        )
