"""The sockets on which switches connect, set by the runtime's own flags.

The runtime's listener is not used. It shares its port with any second controller, reports a failure to bind only in
its log, and in Ryu 4.34 drops the TLS settings after the first switch.
"""

import errno
import ipaddress
import logging
import resource
import socket
from typing import Any, NoReturn

import eventlet
from eventlet.green import ssl

from forestcast.errors import InvalidInput, Unavailable
from forestcast.openflow import runtime

log = logging.getLogger(__name__)

PORT, OLD_PORT = 6653, 6633
TLS_HANDSHAKE_S = 10


class Listeners:
    def __init__(self) -> None:
        """Bind. Raises `InvalidInput` for flags that cannot work, and `Unavailable` if the port cannot be had."""
        options = runtime.cfg.CONF
        self._tls = _tls_context(options.ctl_cert, options.ctl_privkey, options.ca_certs)
        port = _port(options.ofp_tcp_listen_port, options.ofp_ssl_listen_port, secure=self._tls is not None)
        host = options.ofp_listen_host
        self._sockets = [_listen(host, PORT if port is None else port)]
        if port is None:
            try:
                self._sockets.append(_listen(host, OLD_PORT))
            except Unavailable as error:
                log.warning("%s", error)
        self._threads: list[Any] = []

    def start(self) -> None:
        _allow_many_sockets()
        self._threads = [eventlet.spawn(self._accept, listener) for listener in self._sockets]
        host, port = self._sockets[0].getsockname()[:2]
        log.info("OpenFlow at %s:%s:%d", "ssl" if self._tls else "tcp", f"[{host}]" if ":" in host else host, port)
        if not runtime.cfg.CONF.ca_certs and not ipaddress.ip_address(host).is_loopback:
            log.warning("whoever reaches port %d can pose as a switch; --ca-certs requires certificates", port)

    def close(self) -> None:
        for thread in self._threads:
            thread.kill()
        for listener in self._sockets:
            listener.close()

    def _accept(self, listener: socket.socket) -> None:
        while True:
            try:
                eventlet.spawn_n(self._serve, *listener.accept())
            except OSError as error:
                log.warning("cannot accept a switch: %s", error.strerror)
                eventlet.sleep(1)
            eventlet.sleep(0)

    def _serve(self, connection: Any, address: Any) -> None:
        try:
            if self._tls is not None:
                connection = self._tls.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
                with eventlet.Timeout(TLS_HANDSHAKE_S, TimeoutError("the TLS handshake timed out")):
                    connection.do_handshake()
            runtime.controller.datapath_connection_factory(connection, address)
        except (OSError, EOFError) as error:
            log.warning("refused a connection from %s: %s", address[0], error)
        except Exception:
            log.exception("the channel from %s failed", address[0])
        finally:
            connection.close()


def _port(plain: int | None, tls: int | None, secure: bool) -> int | None:
    if tls is not None and plain is None and not secure:
        raise InvalidInput("--ofp-ssl-listen-port needs --ctl-cert and --ctl-privkey")
    port = tls if secure and tls is not None else plain
    if port is not None and not 0 <= port <= 0xFFFF:
        raise InvalidInput(f"the OpenFlow port must be from 0 to 65535, not {port}")
    return port


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return eventlet.listen((host, port), family, backlog=4096, reuse_port=False)
    except OSError as error:
        hint = "; is another controller running?" if error.errno == errno.EADDRINUSE else ""
        raise Unavailable(f"cannot listen for switches on {host} port {port}: {error.strerror}{hint}") from None


def _tls_context(cert: str | None, key: str | None, authorities: str | None) -> Any:
    if not (cert or key or authorities):
        return None
    if not (cert and key):
        raise InvalidInput("OpenFlow over TLS needs both --ctl-cert and --ctl-privkey")

    def refuse_passphrase() -> NoReturn:
        raise InvalidInput(f"--ctl-privkey {key} is encrypted; give a key without a passphrase")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    flags = f"--ctl-cert {cert} with --ctl-privkey {key}"
    try:
        context.load_cert_chain(cert, key, refuse_passphrase)
        if authorities:
            flags = f"--ca-certs {authorities}"
            context.load_verify_locations(authorities)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise InvalidInput(f"cannot use {flags}: {error.strerror}") from None
    return context


def _allow_many_sockets() -> None:
    """The usual soft limit of 1,024 open files would be a limit on switches."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
