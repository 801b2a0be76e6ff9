import signal
import threading
import time

import pytest

from hwsync.drivers.iio.watchdog import Watchdog


def test_after_ctrl_c_the_next_call_waits_for_the_one_that_was_cut_off():
    watchdog, order = Watchdog(deadline_s=20), []

    def start_sending():
        time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.1)
        order.append("sending")

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            watchdog.run(start_sending)
    finally:
        signal.signal(signal.SIGINT, previous)
    watchdog.run(lambda: order.append("stopped"))
    assert order == ["sending", "stopped"]
