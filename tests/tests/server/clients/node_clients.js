// Prints what a client gets from the server on a loopback port: PORT TOKEN ioredis|redis single|cluster.
"use strict";
const assert = require("node:assert");
const fs = require("node:fs");

const [port, password, name, mode] = process.argv.slice(2);
const address = { host: "127.0.0.1", port: Number(port) };

async function ioredis() {
  const Redis = require("ioredis");
  const client = mode === "cluster" ? new Redis.Cluster([address], { redisOptions: { password } }) : new Redis({ ...address, password });
  return {
    client,
    send: (words) => client.call(...words),
    hash: (key) => client.hgetall(key),
    block: () => client.multi().get("names:a b/c:d").hgetall("users:2").exec(),
    scan: () => client.scanStream({ count: 2 }),
    close: () => client.disconnect(),
  };
}

async function redis() {
  const { createClient, createCluster } = require("redis");
  const client = mode === "cluster"
    ? createCluster({ rootNodes: [{ socket: address }], defaults: { password } })
    : createClient({ socket: address, password });
  await client.connect();
  return {
    client,
    send: (words) => client.sendCommand(words),
    hash: (key) => client.hGetAll(key),
    block: () => client.multi().get("names:a b/c:d").hGetAll("users:2").exec(),
    scan: () => client.scanIterator({ COUNT: 2 }),
    close: () => client.close(),
  };
}

async function main() {
  const { client, send, hash, block, scan, close } = await { ioredis, redis }[name]();
  if (mode === "cluster") {
    assert.deepStrictEqual(await Promise.all([client.get("names:FRA"), client.get("nowhere")]), ["Frankfurt", null]);
    assert.strictEqual((await hash("users:1")).age, "36");
    console.log("cluster ok");
    return close();
  }
  // All are sent before the first reply is awaited, so they arrive as a pipeline.
  const lines = fs.readFileSync(`${__dirname}/commands.txt`, "utf8").trim().split("\n");
  const replies = lines.map((line) => send(line.split(" ")).catch((error) => `error: ${error.message}`));
  for (const [nth, line] of lines.entries()) console.log(line, JSON.stringify(await replies[nth]));
  const keys = [];
  for await (const some of scan()) keys.push(...some);
  console.log(JSON.stringify([await hash("users:1"), await block(), keys.sort()]));
  return close();
}

main();
