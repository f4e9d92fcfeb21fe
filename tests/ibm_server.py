"""A stand-in for IBM's server on 127.0.0.1, which the real client talks to.

It runs the circuits that it is sent on Aer, without noise, and misbehaves on request.
"""

import json
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlparse

from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, fake_provider
from qiskit_ibm_runtime.accounts.account import CloudAccount
from qiskit_ibm_runtime.api import client_parameters
from qiskit_ibm_runtime.api.auth import CloudAuth

from hgqga.backends.ibm import faults

TOKEN = "s3cret-token-of-the-test-account"
FREE, PAID = (
    f"crn:v1:bluemix:public:quantum-computing:us-east:a/1:{n}::" for n in ("free", "paid")
)
SNAPSHOTS = {"ibm_small": fake_provider.FakeGuadalupeV2, "ibm_wide": fake_provider.FakeKolkataV2}


def point_client_at(url, patch):
    """Sign-in goes to IBM's own host whatever the URL, so it alone is stubbed."""
    instances = [
        {"crn": crn, "plan": plan, "name": plan, "tags": [], "pricing_type": pricing}
        for crn, plan, pricing in ((FREE, "open", "free"), (PAID, "premium", "paid"))
    ]
    patch.setenv("QISKIT_IBM_TOKEN", TOKEN)
    patch.setattr(client_parameters, "default_runtime_url_resolver", lambda *_: url)
    patch.setattr(CloudAuth, "get_headers", lambda auth: {"Service-CRN": auth.crn})
    patch.setattr(CloudAccount, "list_instances", lambda _: instances)
    patch.setattr(faults, "FIRST_PAUSE", 0.001)


class IBMServer(ThreadingHTTPServer):
    """`faults[route]` lists what the next requests to a route meet, one each.

    A fault is a status or "drop". With "late " before it, the request takes effect first.
    `states` lists the (status, reason) of the next polls; after them, jobs are complete.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.jobs, self.states, self.faults = [], [], defaultdict(list)
        self.queues = {"ibm_small": 1, "ibm_wide": 9}
        self.requests = defaultdict(int)
        self.polled = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, request, client_address):
        """A killed client leaves a broken pipe behind."""

    def answer(self, route, parts, query, body, instance):
        if route == "devices":
            online = {"status": {"name": "online"}}
            queues = self.queues.items()
            return {"devices": [{"name": n, "queue_length": q, **online} for n, q in queues]}
        if route in ("configuration", "properties"):
            kind = SNAPSHOTS[parts[1]]
            name = kind.conf_filename if route == "configuration" else kind.props_filename
            return {**json.loads((Path(kind.dirname) / name).read_text()), "backend_name": parts[1]}
        if route == "status":
            return {"state": True, "status": "active", "length_queue": self.queues[parts[1]]}
        if route == "submit":
            job = {"id": f"job{len(self.jobs)}", "instance": instance, **body}
            self.jobs.append(job)
            return self.describe(job)
        if route == "search":
            found = [job for job in self.jobs if set(query["tags"]) <= set(job["tags"])]
            return {"jobs": [self.describe(job) for job in found], "count": len(found)}
        if route == "usage":
            return {}
        job = next(job for job in self.jobs if job["id"] == parts[1])
        if route == "results":
            pubs = [(pub[0], None, pub[2]) for pub in job["params"]["pubs"]]
            options = {"backend_options": {"method": "matrix_product_state"}}
            return SamplerV2(seed=1 + self.jobs.index(job), options=options).run(pubs).result()
        status, reason = self.states.pop(0) if self.states else ("Completed", None)
        self.polled.set()
        return {**self.describe(job), "state": {"status": status, "reason": reason}}

    def describe(self, job):
        return {key: job[key] for key in ("id", "backend", "tags")} | {"program": {"id": "sampler"}}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlparse(self.path)
        parts = url.path.strip("/").split("/")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if parts[0] == "jobs" and len(parts) < 3:
            route = "submit" if body else "search" if len(parts) == 1 else "poll"
        else:
            route = "devices" if parts == ["backends"] else parts[-1]
        self.server.requests[route] += 1
        waiting = self.server.faults[route]
        fault = str(waiting.pop(0)) if waiting else None
        if fault is None or fault.startswith("late "):
            body = json.loads(body, cls=RuntimeDecoder) if body else None
            instance = self.headers["Service-CRN"]
            answer = self.server.answer(route, parts, parse_qs(url.query), body, instance)
        if fault is None:
            self.reply(200, answer)
        elif not fault.endswith("drop"):
            self.reply(int(fault[-3:]), {"errors": [{"message": f"trouble with key {TOKEN}"}]})

    do_POST = do_GET

    def reply(self, status, answer):
        data = json.dumps(answer, cls=RuntimeEncoder).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass
