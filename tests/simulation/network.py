"""Dask's connections, modelled. It carries any call to any handler, and opens none."""

import asyncio
import inspect
from collections import Counter, deque
from functools import cache, cached_property

from distributed.comm import CommClosedError

from dask_cec._protocol import rpc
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
        # Each is shown every call to a worker as it leaves, and may meddle with it.
        self.traps = {}

    def carry(self, sender, receiver, message, deliver, held=0.0):
        link = sender.address, receiver.address
        self.bytes[link] += _size(message)
        held = max(held, self.cut.get(link, 0) - self.loop.now)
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
    """One call. As over TCP, it arrives at most once, and so do its replies, in order."""

    def __init__(self, network, caller, callee):
        self.caller, self.callee, self._network = caller, callee, network
        self._is_sent = self._is_closed = False
        # Replies on their way, how many of them are here, and those that are yet to be read.
        self._sent, self._arrived, self._replies = deque(), 0, asyncio.Queue()
        # A fault may set these: a reply is this late, or the connection breaks in the last's place.
        self.delay, self.loses_reply = 0.0, False
        # A trap may set this: the call itself arrives so late.
        self.held_up = 0.0
        # Whether the delay ends as soon as a worker answers a later call of the same caller.
        self.yields, self._began, self._is_held = False, network.loop.now, False

    @cached_property
    def call(self):
        """The name and the arguments of the package's call. Dask's own have no arguments here."""
        if self._message["op"] == rpc.CALL and self._message["body"]:
            return rpc.unpack(self._message["body"])
        return self._message["op"], ()

    @property
    def work(self):
        """What the call has a worker's threads do: "a job", "a load", "a loan" or None."""
        name, arguments = self.call
        if name in ("multiply", "lead"):
            return "a job"
        # The fourth argument of either order is what to read.
        if name == "hold" and arguments[3]:
            return "a load"
        if name == "lend" and arguments[3]:
            return "a loan"
        return None

    async def write(self, message, **options):
        if self._is_sent:
            if self._is_closed:
                raise CommClosedError("The caller has hung up.")
            self._reply(message, is_last=False)
        elif self.callee.refuses:
            self.reset()
        else:
            self._is_sent = True
            self.caller.comms[self] = self.callee.comms[self] = None
            self._network.calls[self.caller.address, self.callee.address] += 1
            self._message = message
            if self.callee.is_worker:
                for trap in list(self._network.traps.values()):
                    trap(self)
            if self.held_up or not self._is_closed:
                self._network.carry(self.caller, self.callee, message, self._arrive, self.held_up)

    async def read(self):
        if isinstance(reply := await self._replies.get(), Exception):
            raise reply
        return reply

    def closed(self):
        return self._is_closed

    def abort(self):
        self._is_closed = True
        self.caller.comms.pop(self, None)
        self.callee.comms.pop(self, None)

    def reset(self):
        self.abort()
        self._sent.append((CommClosedError("The connection was reset."), True))
        self.caller.later(0.001, self._answered)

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
            self._reply(reply, is_last=True)

    def _reply(self, reply, is_last):
        self._sent.append((reply, is_last))
        self._network.carry(self.callee, self.caller, reply, self._answered)

    def _answered(self, _=None):
        self._arrived += 1
        if self.delay:
            self.caller.later(self.delay, self._release)
            self.delay, self._is_held = 0.0, True
        elif not self._is_held:
            self._release()

    def _release(self):
        self._is_held = False
        while self._arrived:
            self._arrived -= 1
            reply, is_last = self._sent.popleft()
            self._replies.put_nowait(reply)
            if is_last:
                self.abort()
            if is_last and self.callee.is_worker:
                for comm in self.caller.comms:
                    if comm._is_held and comm.yields and comm._began < self._began:
                        comm.caller.later(0, comm._release)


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
