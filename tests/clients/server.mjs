// The server that `cargo xtask clients` has started for these tests.
import { Cluster, Redis } from "ioredis";

const address = { host: "127.0.0.1", port: Number(process.env.REDOUBT_PORT) };
export const isCluster = process.env.REDOUBT_MODE === "cluster";

// A client that is closed when the test ends.
export function connect(test, options = {}) {
  const client = isCluster
    ? new Cluster([address], { redisOptions: options })
    : new Redis({ ...address, ...options });
  test.after(() => client.disconnect());
  return client;
}
