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

from hgqga.backends import HardwareBackend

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
    patch.setattr(HardwareBackend, "first_retry_pause", 0.001)
    patch.setenv("USAGE_DATA_OPT_OUT", "True")  # or the client inspects the stack for each request


def _snapshot(device, file):
    kind = SNAPSHOTS[device]
    text = (Path(kind.dirname) / getattr(kind, file)).read_text()
    return {**json.loads(text), "backend_name": device}


class IBMServer(ThreadingHTTPServer):
    """`faults[route]` lists what the next requests to a route meet, one each.

    A fault is a status or "drop". With "late " before it, the request takes effect first.
    `states` lists the (status, reason) of the next polls; after them, jobs are complete.
    `paused` holds devices' names, and `deleted` jobs' ids. `used` is the free plan's seconds, which
    grow by IBM's formula. `calibration[device]` may be edited.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.jobs, self.states, self.faults = [], [], defaultdict(list)
        self.queues = {"ibm_small": 1, "ibm_wide": 9}
        self.rep_delay, self.paid_usage = 250.0, {}  # µs; what the paid plan's usage also says
        self.paused, self.deleted, self.used = set(), set(), 0.0
        self.calibration = {name: _snapshot(name, "props_filename") for name in SNAPSHOTS}
        self.requests, self.versions = defaultdict(int), set()
        self.polled = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, request, client_address):
        """A killed client leaves a broken pipe behind."""

    def set_qubit(self, device, qubit, **values):
        """Change a qubit's calibration: `readout_error`, `operational`, or `sx` for that error."""
        calibration = self.calibration[device]
        for name, value in values.items():
            entries = calibration["qubits"][qubit]
            if name == "sx":
                gates = calibration["gates"]
                (gate,) = (g for g in gates if (g["gate"], g["qubits"]) == (name, [qubit]))
                entries, name = gate["parameters"], "gate_error"
            changed = {**entries[0], "name": name, "unit": "", "value": value}
            entries[:] = [*(entry for entry in entries if entry["name"] != name), changed]

    def answer(self, route, parts, query, body, headers):
        """The reply, or None for a 404."""
        instance = headers["Service-CRN"]
        if parts[0] == "backends":
            return self.about_devices(route, *parts[1:2])
        if route == "usage":
            free = {"usage_limit_seconds": 600, "usage_limit_reached": self.used >= 600}
            own = free if instance == FREE else self.paid_usage
            return {"usage_consumed_seconds": self.used, **own}
        if route == "submit":
            executions = sum(shots for *_, shots in body["params"]["pubs"])
            seconds = 2 + (self.rep_delay + 100) * 1e-6 * executions
            job = {"id": f"job{len(self.jobs)}", "instance": instance, "seconds": seconds, **body}
            self.jobs.append(job)
            self.used += seconds * (instance == FREE)
            return self.describe(job)
        own = [j for j in self.jobs if j["instance"] == instance and j["id"] not in self.deleted]
        if route == "search":
            found = [job for job in own if set(query["tags"]) <= set(job["tags"])]
            return {"jobs": [self.describe(job) for job in found], "count": len(found)}
        job = next((job for job in own if job["id"] == parts[1]), None)
        return job and self.about_job(route, job, headers["IBM-API-Version"])

    def about_devices(self, route, name=None):
        if route == "devices":
            devices = [{"name": name, "queue_length": queue} for name, queue in self.queues.items()]
            for device in devices:
                device["status"] = {"name": "paused" if device["name"] in self.paused else "online"}
            return {"devices": devices}
        if name not in self.queues:
            return None
        if route == "status":
            status = "internal" if name in self.paused else "active"
            return {"state": True, "status": status, "length_queue": self.queues[name]}
        if route == "properties":
            return self.calibration[name]
        return {**_snapshot(name, "conf_filename"), "default_rep_delay": self.rep_delay}

    def about_job(self, route, job, version):
        if route == "metrics":
            key = "qpu_charge_time_seconds" if version >= "2026-03-15" else "quantum_seconds"
            return {"usage": {key: job["seconds"], "status": "complete"}}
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
        self.server.versions.add(self.headers["IBM-API-Version"])
        waiting = self.server.faults[route]
        fault = str(waiting.pop(0)) if waiting else None
        if fault is None or fault.startswith("late "):
            body = json.loads(body, cls=RuntimeDecoder) if body else None
            answer = self.server.answer(route, parts, parse_qs(url.query), body, self.headers)
            if answer is None:
                fault = "404"
        if fault is None:
            self.reply(200, answer)
        elif fault == "204":
            self.send_response(204)
            self.end_headers()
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
