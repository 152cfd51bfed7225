import re
import signal
import subprocess
import sys
from http.client import HTTPConnection

import pytest

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
}


def get(port, path, **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=120)
    try:
        connection.request("GET", path, headers=headers)
        return connection.getresponse()
    finally:
        connection.close()


@pytest.mark.parametrize(("path", "extra", "served"), [("/", {}, 200), ("/socket", UPGRADE, 101)])
def test_no_token_another_host_and_another_origin_are_refused(server, path, extra, served):
    port = server.port
    cookie = get(port, f"/?token={server.token}").getheader("Set-Cookie")
    assert "httponly" in cookie.lower()
    good = {"Cookie": cookie.split(";")[0], "Origin": f"http://127.0.0.1:{port}", **extra}
    assert get(port, path, **good).status == served
    for fault in [
        {"Cookie": ""},
        {"Cookie": f"afdmkit-{port}=wrong"},
        {"Host": f"other.invalid:{port}", "Origin": f"http://other.invalid:{port}"},
        {"Origin": "http://other.invalid"},
        {"Origin": f"http://127.0.0.1:{port + 1}"},
        {"Origin": "null"},
    ]:
        assert get(port, path, **good | fault).status == 403, fault


def test_only_the_pages_own_files_are_served(server):
    cookie = f"afdmkit-{server.port}={server.token}"
    assert "default-src 'self'" in get(server.port, "/", Cookie=cookie).getheader(
        "Content-Security-Policy"
    )
    for path in ["/../_server.py", "/%2e%2e/_server.py", "/absent.js"]:
        assert get(server.port, path, Cookie=cookie).status == 404


def test_the_command_refuses_bad_input(cli, server):
    assert "is outside" in cli("edit ../other.toml --no-browser", expect=2)
    assert "isac" in cli("edit isak --no-browser", expect=2)
    assert "Choose another" in cli(f"edit --no-browser --port {server.port}", expect=2)


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
@pytest.mark.slow
def test_the_command_prints_its_address_and_ends_on_ctrl_c():
    command = [sys.executable, "-m", "afdmkit", "edit", "link", "--no-browser"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        text=True,
        # A shell's background jobs start with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as editor:
        try:
            port, query = re.search(r"127.0.0.1:(\d+)(/\S+)", editor.stdout.readline()).groups()
            assert get(int(port), query).status == 302
            editor.send_signal(signal.SIGINT)
            assert editor.wait(120) == 0
        finally:
            editor.kill()
