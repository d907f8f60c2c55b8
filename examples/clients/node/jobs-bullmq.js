// Queues orders with BullMQ, and ships them.

import { Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import { group, report, sentinels, takeOrders } from "./common.js";

const connection = new Redis({ name: group, sentinels, maxRetriesPerRequest: null });
connection.on("error", report);

// A job that a failover interrupts runs again once its lock has expired, by default after 30 s.
const recovery = { lockDuration: 2000, stalledInterval: 1000, maxStalledCount: 10 };
/** @param {import("bullmq").Job<{order: number}>} job */
const ship = (job) => connection.sadd("shipped", job.data.order);
new Worker("orders", ship, { connection, concurrency: 4, ...recovery }).on("error", report);

const queue = new Queue("orders", { connection }).on("error", report);
await takeOrders((order) =>
  queue.add("ship", { order }, { jobId: `order-${order}`, attempts: 10 }),
);
