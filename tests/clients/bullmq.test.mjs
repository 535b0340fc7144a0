import assert from "node:assert/strict";
import test from "node:test";

import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

import { connect } from "./server.mjs";

// Runs `steps` beside a worker. The braces in the prefix keep a queue in one slot.
async function withWorker(t, name, process, steps) {
  const options = { connection: connect(t, { maxRetriesPerRequest: null }), prefix: "{bull}" };
  const parts = {
    queue: new Queue(name, options),
    flows: new FlowProducer(options),
    events: new QueueEvents(name, { ...options, lastEventId: "0" }),
    worker: new Worker(name, process, { ...options, concurrency: 4 }),
  };
  try {
    await steps(parts);
  } finally {
    await Promise.all(Object.values(parts).map((part) => part.close()));
  }
}

test("plain, delayed and prioritised jobs return their results", (t) =>
  withWorker(t, "squares", async (job) => job.data.n ** 2, async ({ queue, events }) => {
    const jobs = await queue.addBulk(
      [{}, { delay: 100 }, { priority: 5 }].map((opts, n) => ({ name: "n", data: { n }, opts })),
    );
    const results = await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
    assert.deepEqual(results, [0, 1, 4]);
    assert.equal(await queue.getCompletedCount(), 3);
  }));

test("a failed job is tried again", (t) => {
  const failOnce = async (job) => {
    if (job.attemptsMade === 0) throw new Error("not yet");
    return job.attemptsMade;
  };
  return withWorker(t, "retries", failOnce, async ({ queue, events }) => {
    const job = await queue.add("flaky", {}, { attempts: 2, backoff: 50 });
    assert.equal(await job.waitUntilFinished(events), 1);
  });
});

test("a parent waits for its children", (t) => {
  const sum = async (job) =>
    Object.values(await job.getChildrenValues()).reduce((a, b) => a + b, job.data.n);
  return withWorker(t, "sums", sum, async ({ flows, events }) => {
    const step = (n) => ({ name: "step", queueName: "sums", data: { n } });
    const { job } = await flows.add({ ...step(1), children: [step(10), step(100)] });
    assert.equal(await job.waitUntilFinished(events), 111);
  });
});
