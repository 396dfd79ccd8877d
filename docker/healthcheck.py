"""The image's health check: exits 0 if the controller in this container answers `/healthz` with 200."""

import http.client
import os
import ssl
import sys

TIMEOUT_S = 4


def connect() -> http.client.HTTPConnection:
    host = os.environ.get("FORESTCAST_API_HOST") or "127.0.0.1"
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    port = int(os.environ.get("FORESTCAST_API_PORT") or 8080)
    if not os.environ.get("FORESTCAST_API_TLS_CERT"):
        return http.client.HTTPConnection(host, port, timeout=TIMEOUT_S)
    # The certificate names the controller as others see it, and the check sends no secret.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return http.client.HTTPSConnection(host, port, timeout=TIMEOUT_S, context=context)


def main() -> int:
    try:
        connection = connect()
        connection.request("GET", "/healthz")
        response = connection.getresponse()
        print(response.status, response.read().decode(errors="replace").strip())
    except (OSError, ValueError, http.client.HTTPException) as error:
        print(f"the controller does not answer: {error}")
        return 1
    return 0 if response.status == 200 else 1


if __name__ == "__main__":
    sys.exit(main())
