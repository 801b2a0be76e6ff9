"""The text protocol of iiod 0.24 on a loopback port, in front of a simulated board."""

import errno
import socket
import socketserver
import threading


class HangUp(Exception):
    """Raised by a board to drop the connection, as a reboot does."""


class IiodServer(socketserver.ThreadingTCPServer):
    """Threaded, because libiio opens one more connection for each buffer."""

    daemon_threads = True

    def __init__(self, board):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.board = board
        self.address = f"ip:127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class _Connection(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self.board = self.server.board
        self.masks = {}
        try:
            while line := self.next_line():
                if words := line.decode().split():
                    if words[0] == "EXIT":
                        return
                    self.answer(words)
        except (HangUp, ConnectionError):
            pass
        finally:
            # iiod frees the buffers of a client that is gone.
            for device in self.masks:
                self.board.close_buffer(device)

    def next_line(self):
        line = self.rfile.readline()
        # libiio sends a value apart from its command; a delayed ACK would stall it for 40 ms.
        if hasattr(socket, "TCP_QUICKACK"):
            self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return line

    def answer(self, words):
        command = getattr(self, f"on_{words[0].lower()}", None)
        if not self.board.plugged_in:
            raise HangUp
        try:
            self.board.faults.strike(words[0])
            if command is None:
                raise OSError(errno.EINVAL, "unknown command")
            command(*words[1:])
        except ConnectionError:
            raise
        except OSError as error:
            self.send(-error.errno)

    def send(self, number, payload=b""):
        self.wfile.write(b"%d\n" % number + payload)

    def send_text(self, text):
        self.send(len(text.encode()), text.encode() + b"\n")

    def on_print(self):
        self.send_text(self.board.xml)

    def on_version(self):
        self.wfile.write(b"0.24.hwsync0\n")

    def on_timeout(self, milliseconds):
        self.send(0)

    def on_set(self, device, what, count):
        self.board.set_buffer_count(device, int(count))
        self.send(0)

    def on_read(self, *target):
        self.send_text(self.board.read(target))

    def on_write(self, *arguments):
        *target, length = arguments
        value = self.rfile.read(int(length)).rstrip(b"\0").decode()
        self.board.write(tuple(target), value)
        self.send(int(length))

    def on_open(self, device, samples, mask, cyclic=None):
        self.board.open_buffer(device, int(samples), int(mask, 16), cyclic is not None)
        self.masks[device] = mask
        self.send(0)

    def on_close(self, device):
        if self.masks.pop(device, None):
            self.board.close_buffer(device)
        self.send(0)

    def on_readbuf(self, device, length):
        data = self.board.read_buffer(device)
        end_of_short_read = b"0\n" if len(data) < int(length) else b""
        self.send(len(data), self.masks[device].encode() + b"\n" + data + end_of_short_read)

    def on_writebuf(self, device, length):
        self.send(0)
        self.board.write_buffer(device, self.rfile.read(int(length)))
        self.send(int(length))
