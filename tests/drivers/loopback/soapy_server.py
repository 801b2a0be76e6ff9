"""The other end of soapy_module.cpp: turns its messages into calls on a Python device."""

import ast
import socketserver
import struct
import threading

LENGTHS = struct.Struct("=II")


class SoapyServer(socketserver.ThreadingUnixStreamServer):
    daemon_threads = True

    def __init__(self, device, path):
        super().__init__(str(path), _Connection)
        self.device = device
        self.address = f"driver=hwsync_loopback,socket={path}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class _Connection(socketserver.StreamRequestHandler):
    def handle(self):
        while header := self.rfile.read(LENGTHS.size):
            text, samples = (self.rfile.read(length) for length in LENGTHS.unpack(header))
            name, *fields = text.decode().split("\t")
            arguments = [_parse(field) for field in fields] + ([samples] if samples else [])
            try:
                reply = ["ok", *_as_list(self.server.device.call(name, *arguments))]
            except RuntimeError as error:
                reply = ["error", error]
            samples = reply.pop() if isinstance(reply[-1], bytes) else b""
            text = "\t".join(map(str, reply)).encode()
            self.wfile.write(LENGTHS.pack(len(text), len(samples)) + text + samples)


def _parse(field):
    try:
        return ast.literal_eval(field)
    except (ValueError, SyntaxError):
        return field


def _as_list(result):
    if result is None:
        return []
    return list(result) if isinstance(result, list | tuple) else [result]
