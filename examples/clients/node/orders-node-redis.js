// Stores orders through Sentinel with node-redis.

import { createSentinel } from "redis";
import { group, report, sentinels, takeOrders } from "./common.js";

const master = createSentinel({ name: group, sentinelRootNodes: sentinels }).on("error", report);
await master.connect();

await takeOrders((order) => master.sAdd("orders:node-redis", String(order)));
