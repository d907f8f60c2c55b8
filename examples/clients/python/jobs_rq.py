"""Queues orders with RQ, and ships them: jobs_rq.py GROUP HOST:PORT..."""

import itertools
import sys
import threading
import time

from redis import RedisError
from rq import Queue, Retry, SimpleWorker, get_current_job

from orders import connect


class OrderQueue(Queue):
    def acquire_maintenance_lock(self) -> bool:
        # A failover can keep a worker from releasing the lock, and RQ's own lasts 15 minutes.
        return bool(self.connection.set(self.registry_cleaning_key, 1, nx=True, ex=30))


def ship(order: int) -> None:
    job = get_current_job()
    assert job is not None
    job.connection.sadd("shipped", order)


def accept_orders(queue: Queue) -> None:
    for order in itertools.count():
        while True:
            try:
                # A failover can interrupt a job, and RQ runs it again only if told to.
                queue.enqueue("jobs_rq.ship", order, job_id=f"order-{order}", retry=Retry(10))
                break
            except RedisError as error:
                print(error, file=sys.stderr)
                time.sleep(0.1)
        print(order, flush=True)
        time.sleep(0.02)


def main() -> None:
    group, addresses = sys.argv[1], sys.argv[2:]
    # An interrupted job runs again at the first maintenance that is a minute past its timeout.
    queue = Queue("orders", connection=connect(group, addresses), default_timeout=5)
    threading.Thread(target=accept_orders, args=[queue], daemon=True).start()
    # A worker quits if it loses the master during a job. A service manager would restart it.
    while True:
        try:
            connection = connect(group, addresses)
            worker = SimpleWorker(
                ["orders"], connection=connection, queue_class=OrderQueue, maintenance_interval=15
            )
            worker.work(logging_level="ERROR", max_idle_time=5)
        except RedisError as error:
            print(error, file=sys.stderr)
        time.sleep(0.1)


if __name__ == "__main__":
    main()
