// Stores orders through Sentinel with ioredis.

import { Redis } from "ioredis";
import { group, report, sentinels, takeOrders } from "./common.js";

const master = new Redis({ name: group, sentinels }).on("error", report);

await takeOrders((order) => master.sadd("orders:ioredis", order));
