"""What a spot market does to a cluster, for the examples to do to a local one."""

import psutil


def kill_a_worker(client):
    """End one worker's process, with no warning and no restart."""
    name, nanny = next((n, w) for n, w in client.cluster.workers.items() if w.pid)
    nanny.close_gracefully()  # only tells the nanny not to start another
    psutil.Process(nanny.pid).kill()
    print(f"Killed worker {name}.")


def losing_a_worker(function, client, at_call):
    """Return ``function``, which now also kills a worker on one of its calls."""
    calls = 0

    def wrapper(*arguments):
        nonlocal calls
        calls += 1
        if calls == at_call:
            kill_a_worker(client)
        return function(*arguments)

    return wrapper
