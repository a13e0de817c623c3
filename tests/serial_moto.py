"""moto's S3 server on loopback, one request at a time. Usage: serial_moto.py PORT.

With threads, moto may let two racing creates both win, and a build refuses such a store.
"""

import sys

from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import run_simple

run_simple("127.0.0.1", int(sys.argv[1]), DomainDispatcherApplication(create_backend_app))
