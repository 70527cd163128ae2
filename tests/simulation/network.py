"""Dask's connections, modelled. It carries any call to any handler, and opens none."""

import inspect
from collections import Counter
from functools import cache

from distributed.comm import CommClosedError

from simulation.loop import Process


class Node(Process):
    """A process with an address."""

    is_worker = False

    def __init__(self, network, address):
        super().__init__(network.loop)
        self.address, self.rpc, self.handlers = address, Pool(network, self), {}
        self.refuses = False
        # Its connections that have a call under way, in either direction.
        self.comms = {}
        network.nodes[address] = self

    def hang_up(self):
        self.refuses = True
        for comm in list(self.comms):
            comm.reset()


class Network:
    def __init__(self, loop, chance):
        self.loop, self.nodes, self._chance = loop, {}, chance
        # By (sender, receiver). Replies count as bytes, and not as calls.
        self.calls, self.bytes = Counter(), Counter()
        # Until when nothing passes, by (sender, receiver).
        self.cut = {}

    def carry(self, sender, receiver, message, deliver):
        link = sender.address, receiver.address
        self.bytes[link] += _size(message)
        held = max(0, self.cut.get(link, 0) - self.loop.now)
        receiver.later(held + 0.0002 + 0.002 * self._chance.random(), deliver, message)


def _size(message):
    if isinstance(message, dict):
        return sum(map(_size, message.values()))
    if isinstance(message, list):
        return sum(map(_size, message))
    return len(getattr(message, "data", message) or ())


@cache
def _takes_comm(code):
    return "comm" in inspect.getargs(code).args


class Comm:
    """One call. As over TCP, it arrives at most once, and so does its reply."""

    def __init__(self, network, caller, callee):
        self.caller, self.callee, self._network = caller, callee, network
        self._reply, self._is_closed = network.loop.create_future(), False
        # A fault may set these: the reply is this late, or the connection breaks in its place.
        self.delay, self.loses_reply = 0.0, False
        # Whether the delay ends as soon as a worker answers a later call of the same caller.
        self.yields, self._began, self._held = False, network.loop.now, None

    async def write(self, message, **options):
        if self.callee.refuses:
            self.reset()
            return
        self.caller.comms[self] = self.callee.comms[self] = None
        self._network.calls[self.caller.address, self.callee.address] += 1
        self._network.carry(self.caller, self.callee, message, self._arrive)

    def read(self):
        return self._reply

    def closed(self):
        return self._is_closed

    def abort(self):
        self._is_closed = True
        self.caller.comms.pop(self, None)
        self.callee.comms.pop(self, None)

    def reset(self):
        self.abort()
        self.caller.later(0.001, self._answered, CommClosedError("The connection was reset."))

    def _arrive(self, message):
        task = self._network.loop.create_task(self._serve(**message))
        # The package's handlers return their errors, so one that is raised must end the run.
        task.add_done_callback(lambda _: task.cancelled() or task.result())

    async def _serve(self, op, **fields):
        if (handler := self.callee.handlers.get(op)) is None:
            reply = {"status": "uncaught-error"}
        else:
            reply = handler(self, **fields) if _takes_comm(handler.__code__) else handler(**fields)
            reply = await reply if inspect.iscoroutine(reply) else reply
        if self.loses_reply:
            self.reset()
        elif not self._is_closed:
            self._network.carry(self.callee, self.caller, reply, self._answered)

    def _answered(self, reply):
        if self.delay:
            self.caller.later(self.delay, self._answered, reply)
            self.delay, self._held = 0.0, reply if self.yields else None
        elif not self._reply.done():
            self.abort()
            if self.callee.is_worker:
                for comm in self.caller.comms:
                    if comm._held is not None and comm._began < self._began:
                        comm.caller.later(0, comm._answered, comm._held)
            is_error = isinstance(reply, Exception)
            (self._reply.set_exception if is_error else self._reply.set_result)(reply)


class Pool:
    def __init__(self, network, node):
        self._network, self._node = network, node
        self.occupied, self._connecting = {}, {}

    async def connect(self, address):
        return Comm(self._network, self._node, self._network.nodes[address])

    def reuse(self, address, comm):
        pass

    def remove(self, address):
        pass

    def __call__(self, address):
        return _Remote(self, address)


class _Remote:
    def __init__(self, pool, address):
        self._pool, self._address = pool, address

    def __getattr__(self, op):
        async def call(**fields):
            comm = await self._pool.connect(self._address)
            await comm.write({"op": op, **fields})
            return await comm.read()

        return call
